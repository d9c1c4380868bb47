"""Farms that export a file per turbine."""

from collections.abc import Sequence
from dataclasses import replace

from flwr_vertical_gmm.data.assembly.file_groups import TURBINE_NAME, FileGroup
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.wording import option


def joined_by_site(
    groups: Sequence[FileGroup], found: Sequence[list[Readings]], place: str, notices: list[str]
) -> list[Readings]:
    """The series `found` in each group. Those that are one turbine each take their site's name."""
    sites: dict[str | None, list[tuple[str, list[Readings]]]] = {}
    for group, series in zip(groups, found, strict=True):
        if series:
            sites.setdefault(group.site, []).append((group.label, series))
    result = []
    for site, members in sites.items():
        labels = [label for label, _ in members]
        series = [each for _, own in members for each in own]
        lone, named = len(series) == len(members), all(map(TURBINE_NAME.search, labels))
        if site and lone and (named or _side_by_side(series)):
            series = _as_turbines(site, labels, series)
            if len({each.data.name for each in series}) < len(series):
                notices.append(
                    f"{place}: the files {names.listed(labels, 4)} were added up as turbines of "
                    "one farm."
                )
        elif lone and named and len({each.data.name for each in series}) > 1:
            notices.append(
                f"{place}: each of the files {names.listed(labels, 3)} was read as a farm of its "
                f"own. To add them up, give {option('sum', 'true')}."
            )
        result += series
    return result


def _side_by_side(series: Sequence[Readings]) -> bool:
    """Whether the series cover the same time, as turbines do and the parts of one record do not."""
    spans = [(int(each.data.times[0]), int(each.data.times[-1])) for each in series]
    whole = max(end for _, end in spans) - min(start for start, _ in spans)
    lengths = [end - start for start, end in spans]
    return sum(lengths) - whole >= max(min(lengths), sum(lengths) / 4) / 2


def _as_turbines(site: str, labels: Sequence[str], series: Sequence[Readings]) -> list[Readings]:
    own_parts = all(each.part for each in series) and len({each.part for each in series}) > 1
    return [
        replace(each if each.keyed else each.renamed(site), part=each.part if own_parts else label)
        for label, each in zip(labels, series, strict=True)
    ]
