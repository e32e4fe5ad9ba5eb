"""The certificate as users meet it, with the methods that save, load and describe it."""

from dataclasses import dataclass

from certify.results.certificate_data import CertificateData
from certify.results.certificate_file import read_certificate, write_certificate
from certify.results.guarantee_text import guarantee
from certify.results.result import Result
from systems.io.files import PathLike


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Certificate(CertificateData):
    """All that the filter and the checker need.

    Loading one detects damage and contradictions. Only `check` establishes that it is true.
    """

    @property
    def guarantee(self) -> str:
        """In a sentence or two, what the certificate claims."""
        return guarantee(self, self.findings)

    def result(self, message: str | None = None) -> Result:
        """What the certificate says of itself, as a result. This checks nothing."""
        return Result(
            status=self.status,
            message=message or self.guarantee,
            problem=self.problem,
            terms=self.terms,
            findings=self.findings,
            epsilon_lower=self.epsilon_lower,
            slack=self.slack,
            safe_fraction=self.safe_fraction,
            certificate=self,
            origin="stored",
        )

    def save(self, path: PathLike) -> None:
        """Write the certificate, atomically."""
        write_certificate(self, path)

    @staticmethod
    def load(path: PathLike) -> "Certificate":
        """Read a certificate. A damaged or newer file raises an InputError that says so."""
        return read_certificate(path, Certificate)

    def _repr_html_(self) -> str:
        return self.result()._repr_html_()

    def __repr__(self) -> str:
        return f"<Certificate of {self.problem.name!r}: {self.status}, {self.terms}>"
