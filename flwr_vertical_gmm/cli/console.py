"""The terminal. Markup is off, so that a farm's name or a file's content stays text."""

from rich.console import Console

from flwr_vertical_gmm.notices import Caution

output = Console(markup=False, emoji=False, highlight=False)
messages = Console(markup=False, emoji=False, highlight=False, stderr=True, soft_wrap=True)


def printable(text: str) -> str:
    """Escape control characters other than line ends, which could drive the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text
    )


def notice(text: str) -> None:
    """Tell the user of an assumption that was made for them, or warn of a doubtful one."""
    if isinstance(text, Caution):
        warn(text)
    else:
        messages.print(f"Note: {printable(text)}", style="cyan")


def warn(text: str) -> None:
    messages.print(f"Warning: {printable(text)}", style="yellow")


def error(text: str) -> None:
    messages.print(f"Error: {printable(text)}", style="red")
