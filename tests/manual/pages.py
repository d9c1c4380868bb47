"""Runs the commands on a page of the manual in one shell, as its reader would.

A `bash` block is run, and a `text` block quotes what the block before it prints. A command that is
meant to fail ends in `# refused`. An `sh` block is shown, but not run.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from flwr_vertical_gmm.federation.runtime import launch

CHECKOUT = Path(__file__).parents[2]
_NEXT = "=== next block ==="
_START = """cd "$1" || exit\nset -o pipefail\ntrap 'echo "FAILED with $?"' ERR\n"""


@dataclass
class FollowedPage:
    text: str
    folder: Path
    printed: dict[str, str]

    def output_of(self, words):
        """What the one block with these words printed."""
        (output,) = [output for commands, output in self.printed.items() if words in commands]
        return output

    def assert_it_works_as_written(self):
        """Only the commands that are marked fail, and each quoted line is printed."""
        for commands, output in self.printed.items():
            expected = ["2"] * commands.count("# refused")
            assert re.findall(r"FAILED with (\d+)", output) == expected, commands + output
        for kind, block in _blocks(self.text):
            if kind == "bash":
                output = self.printed[block]
            elif "►" not in block:  # A drawing.
                unseen = [e for e in block.splitlines() if _wording(e) not in _wording(output)]
                assert unseen == [], output


def follow(page, tmp_path_factory, *, replacing=None, folder=None):
    """`replacing` maps texts in the commands to others, such as an address to a free one."""
    text = (CHECKOUT / page).read_text(encoding="utf-8")
    commands = [block for kind, block in _blocks(text) if kind == "bash"]
    assert commands
    script = f"echo '{_NEXT}'\n".join(commands)
    for old, new in (replacing or {}).items():
        assert old in script
        script = script.replace(old, new)
    home = tmp_path_factory.mktemp("home")
    folder = folder or tmp_path_factory.mktemp("reader")
    environment = launch.private_environment(home, {}) | {"COLUMNS": "100"}
    command = ["bash", "-c", _START + script, "reader", str(folder)]
    with launch.running(command, environment, home / "log") as shell:
        shell.wait(timeout=600)
    outputs = (home / "log").read_text(encoding="utf-8").split(_NEXT)
    return FollowedPage(text, folder, dict(zip(commands, outputs, strict=True)))


def _blocks(text):
    return re.findall(r"```(bash|text)\n(.*?)```", text, re.DOTALL)


def _wording(text):
    """Without the figures, which the forecasts' secret noise moves."""
    return " ".join(re.sub(r"[-+]?\d[\d.]*", "#", text).split())
