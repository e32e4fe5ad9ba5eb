from certify import cli
from certify.cli import main


def test_a_file_that_ends_early_is_not_reported_as_an_interruption(monkeypatch, capsys):
    def truncated():
        raise EOFError("Ran out of input")

    monkeypatch.setattr(cli.app, "registered_commands", [*cli.app.registered_commands])
    cli.app.command("truncated")(truncated)
    assert main(["truncated"]) != 0
    printed = "".join(capsys.readouterr())
    assert "EOFError" in printed
    assert "Interrupted" not in printed
