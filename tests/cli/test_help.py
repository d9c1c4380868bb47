import typer

from flwr_vertical_gmm.cli.main import app


def commands(command, path="vgmm"):
    yield path, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


def test_every_command_argument_and_option_has_help():
    found = dict(commands(typer.main.get_command(app)))
    assert "vgmm node init" in found
    assert [path for path, command in found.items() if not command.help] == []
    assert [
        f"{path}: {parameter.name}"
        for path, command in found.items()
        for parameter in command.params
        if not parameter.help and not parameter.hidden
    ] == []
