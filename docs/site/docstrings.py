"""A Griffe extension for the API reference. It keeps the columns of a table in a docstring."""

import re

import griffe

# A line with a name, two or more spaces, and then its description.
_TABLE_ROW = re.compile(r"^\w[\w, ]*\w {2,}\S", re.M)


class KeepTables(griffe.Extension):
    def on_instance(self, *, obj, **kwargs):
        if obj.docstring:
            obj.docstring.value = "\n\n".join(
                f"```text\n{paragraph}\n```" if _TABLE_ROW.search(paragraph) else paragraph
                for paragraph in obj.docstring.value.split("\n\n")
            )
