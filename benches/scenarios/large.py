"""Paid calls with 64 KiB responses, beside the peers."""

from ..harness.lab import Lab
from ..harness.origins import json_of_size, start_fixed_origin
from .contest import PREFIX, abandoned_max, compete
from .field import Field
from .options import Options

BODY_BYTES = 64 * 1024


def run(lab: Lab, options: Options) -> None:
    origin = start_fixed_origin(lab, {"large.json": BODY_BYTES})
    field = Field(lab, options, origin, options.peers)
    for contender in field.contenders:
        contender.path, contender.body = f"{PREFIX}/files/large.json", json_of_size(BODY_BYTES)
    compete(lab, field.contenders, options)
    field.print_table("64 KiB responses")
    field.audit(abandoned_max(options))
