"""Small paid calls, as fast as one core serves them, beside the peers."""

from ..harness import report
from ..harness.checks import require
from ..harness.lab import Lab
from ..harness.origins import BODY_BYTES, start_fixed_origin
from ..harness.peers import BASELINE
from ..harness.wrk import CONNECTIONS
from .contest import abandoned_max, compete
from .field import Field
from .options import Options

BASELINE_RATIO_MIN = 1.0


def run(lab: Lab, options: Options) -> None:
    field = Field(lab, options, start_fixed_origin(lab), options.peers)
    compete(lab, field.contenders, options)
    field.print_table("Throughput")

    programs = ["wrk", "nginx", *(["haproxy"] if "haproxy" in field.peers else [])]
    report.paragraph(
        f"Medians of {options.rounds} interleaved rounds of {options.seconds} s; {CONNECTIONS} "
        f"connections, {BODY_BYTES}-byte body; {', '.join(map(report.version, programs))}."
    )
    field.audit(abandoned_max(options))
    if BASELINE in field.peers:
        ratio = field.ratio_to(field.peers[BASELINE])
        require(
            ratio >= BASELINE_RATIO_MIN,
            f"Tollgate reached {ratio:.3f}x bare Pingora; the target is {BASELINE_RATIO_MIN}x",
        )
