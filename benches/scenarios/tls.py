"""Small paid calls over TLS connections that are kept open, beside the peers."""

from ..harness.lab import Lab
from ..harness.origins import start_fixed_origin
from ..harness.peers import BASELINE
from ..harness.tls import make_certificate
from .contest import abandoned_max, compete
from .field import Field
from .options import Options


def run(lab: Lab, options: Options) -> None:
    # The bare proxy has no TLS.
    peers = [name for name in options.peers if name != BASELINE]
    field = Field(lab, options, start_fixed_origin(lab), peers, make_certificate(lab))
    compete(lab, field.contenders, options)
    field.print_table("TLS")
    field.audit(abandoned_max(options))
