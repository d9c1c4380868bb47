"""One self-contained page that shows what each farm gains by joining."""

from flwr_vertical_gmm.report.page import write_report

__all__ = ["write_report"]
