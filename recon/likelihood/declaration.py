"""The tracker ``likelihood``, as the rest of muonpool knows it."""

from recon.declarations import SWITCHES, TrackerDeclaration
from recon.hints import NO_FIT

_UNSUITED = f"{NO_FIT}. The light model suits neither direct light alone, nor a pool before `muonpool tune`"
_TIGHT_CUT = "likelihood.max_direction_error_deg (or that with an RPC hit) is too tight"

DECLARED = [
    TrackerDeclaration(
        name="likelihood",
        summary="a maximum-likelihood fit with a light model",
        code="recon.likelihood.tracker:LikelihoodTracker",
        reads=["likelihood"],
        switches=SWITCHES,
        lights=["realistic"],
        cost="high",
        hints={"uncertain_direction": f"either {_TIGHT_CUT}, or {_UNSUITED}", "*": _UNSUITED},
    )
]
