"""The steps on a mask, which is true for the objects. Each passes it on as it is, unless the settings ask for it."""

from __future__ import annotations

from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.pipeline.channels import Channel


def despeckle_step(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    if not settings.despeckle:
        return mask
    from entropy_cli.cleanup.despeckle import despeckle

    return despeckle(mask)


def fill_holes_step(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    if not settings.fill_holes:
        return mask
    from entropy_cli.cleanup.objects import fill_holes

    return fill_holes(mask)


def drop_step(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    """The area limits and `--clear-border`, which share one labelling."""
    if not settings.drops_objects:
        return mask
    from entropy_cli.cleanup.objects import drop_objects

    return drop_objects(mask, settings, channel.border() if settings.clear_border else None)
