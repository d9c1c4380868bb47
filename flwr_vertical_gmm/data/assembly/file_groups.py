"""Settling whose files are whose: a farm may export a file for each month, and for each turbine."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files.sources import File, folder_label
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import option

TURBINE_NAME = re.compile(r"(?i)(?<![^\W_])(?:wtg?|we[ac]|t|tur|turbine)[ _-]?[a-z]?\d+[a-z]?\b")


@dataclass(frozen=True)
class FileGroup:
    """Files that differ only in the period in their names, such as the months of one farm.

    Attributes:
        label: Their common name, which names a farm if nothing inside does.
        own: The options that the user gave for that name, or for the site.
        site: Where a sum is asked for, the farm that they may be one turbine of.
    """

    label: str
    own: ReadOptions | None
    site: str | None = None
    files: list[File] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [self.label, *filter(None, [self.site])]


def grouped(
    files: Sequence[File], options: ReadOptions, farm_options: Mapping[str, ReadOptions]
) -> list[FileGroup]:
    sites = _sites(files, options, farm_options)
    groups: dict[tuple[str | None, str], FileGroup] = {}
    for file, site in zip(files, sites, strict=True):
        key = site and names.folded(site), names.folded(file.label)
        if key not in groups:
            owners = [options.farm, site, file.label] if site else [file.label]
            groups[key] = FileGroup(file.label, own_options(owners, farm_options), site)
        groups[key].files.append(file)
    return list(groups.values())


def own_options(
    owners: Sequence[str | None], farm_options: Mapping[str, ReadOptions]
) -> ReadOptions | None:
    """The options given for any of these names, a later name's before an earlier one's."""
    result = None
    for owner in filter(None, owners):
        if found := names.matches(owner, list(farm_options)):
            own = list(farm_options.values())[found[0]]
            result = own if result is None else result.overridden_by(own)
    return result


def chosen(groups: list[FileGroup], farm: str | None) -> list[FileGroup]:
    """The groups called `farm` if there are any, and else all, since it may be inside any."""
    if not farm:
        return groups
    if found := names.matches(farm, labels(groups)):
        return [groups[found[0]]]
    return [groups[k] for k in names.matches(farm, [each.site or "" for each in groups])] or groups


def labels(groups: Iterable[FileGroup]) -> list[str]:
    return [group.label for group in groups]


def _sites(
    files: Sequence[File], options: ReadOptions, farm_options: Mapping[str, ReadOptions]
) -> list[str | None]:
    """`north_WTG01.csv` and `north/WTG01.csv` may both be a turbine of north."""
    if not any(each.sum for each in (options, *farm_options.values())):
        return [None] * len(files)
    sites = [
        (
            TURBINE_NAME.search(file.label)
            and names.tidy(TURBINE_NAME.sub(" ", file.label)).strip(" _-.")
        )
        or folder_label(file)
        for file in files
    ]
    pairs = {(site, names.folded(file.label)) for site, file in zip(sites, files, strict=True)}
    members = Counter(site for site, _ in pairs)

    def summed(site: str, file: File) -> bool:
        own = own_options([options.farm, site], farm_options) or ReadOptions()
        several = members[site] > 1 or (len(pairs) > 1 and TURBINE_NAME.search(file.label))
        return bool(several and options.overridden_by(own).sum)

    return [site if summed(site, file) else None for site, file in zip(sites, files, strict=True)]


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
