"""What people would use instead of jaxtail, and the cases on which each is timed."""

from . import aep, asmussen_kroese, cross_entropy, plain_simulation
from .cases import CASES, Case
from .peer import RTOL, Peer, Timing

PEERS = (
    Peer("statsmodels, plain simulation", plain_simulation.run),
    Peer("OpenTURNS, cross-entropy", cross_entropy.run),
    Peer("gemact, AEP", aep.run),
    Peer("NumPy, Asmussen-Kroese", asmussen_kroese.run),
)

__all__ = ["CASES", "PEERS", "RTOL", "Case", "Peer", "Timing"]
