"""The kinds of group, by name. docs/layouts.md shows each, and how to add one."""

from nestraid.layout.kinds import custom, declustered, grids, hybrids, mirrors, parity
from nestraid.layout.level import Level

KINDS: dict[str, type[Level]] = {
    kind.name: kind
    for kind in (
        *(parity.Raid0, parity.Concat, parity.Raid1, parity.Raid2, parity.Raid3, parity.Raid4, parity.Raid5),
        *(parity.Raid6, parity.Raid7, parity.Raid8, parity.ReedSolomon, declustered.Declustered),
        *(mirrors.Raid10, mirrors.Chained, mirrors.Interleaved, mirrors.GroupRotate, mirrors.RaidX),
        *(mirrors.Shifted, mirrors.DualStripe),
        *(hybrids.Lsi, hybrids.Sspiral, hybrids.Weaver, hybrids.BCode, hybrids.Resar),
        *(grids.Parity2D, grids.Strings, custom.Custom),
    )
}
