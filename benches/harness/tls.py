"""A throwaway certificate for loopback."""

import subprocess
from pathlib import Path

from .lab import Lab, find_program


def make_certificate(lab: Lab) -> Path:
    """One PEM file with the key and its certificate, which every proxy here can read."""
    pem = lab.subfolder("tls") / "loopback.pem"
    command = [find_program("openssl"), "req", "-x509", "-nodes", "-keyout", "-", "-days", "1"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-subj", "/CN=loopback"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    pem.write_bytes(subprocess.run(command, capture_output=True, check=True).stdout)
    return pem
