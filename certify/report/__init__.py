"""Reports of a result: a page for a reviewer, and summaries for CI and notebooks."""

from certify.report.writing import write_report

__all__ = ["write_report"]
