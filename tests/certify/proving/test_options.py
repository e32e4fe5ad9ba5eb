import inspect
from dataclasses import fields

import certify
from certify.cli import proving
from certify.proving.options import CertifyOptions


def test_the_function_and_the_command_take_every_option_with_the_same_default():
    options = {field.name for field in fields(CertifyOptions)}
    function = inspect.signature(certify.certify).parameters
    command = inspect.signature(proving.certify).parameters
    assert function.keys() - options == {"problem", "plant", "progress"}
    assert command.keys() - options == {"problem", "out", "report", "simulator", "data", "as_json"}
    for name in options - {"checkpoint"}:  # The command derives that from --out.
        assert command[name].default == function[name].default, name
