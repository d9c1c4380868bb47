"""Settling, from their names alone, whose files are whose."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files.sources import File, folder_label
from flwr_vertical_gmm.data.options import ReadOptions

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
