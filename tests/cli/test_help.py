import typer
from click.testing import CliRunner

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


def test_every_commands_help_is_shown_with_that_of_its_arguments():
    """Some pairs of typer and click crash here, or drop that help."""
    for path, command in commands(vgmm := typer.main.get_command(app)):
        done = CliRunner().invoke(vgmm, [*path.split()[1:], "--help"], env={"COLUMNS": "200"})
        assert done.exit_code == 0, path
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        assert all(each.help.split()[0] in done.output for each in arguments), path
