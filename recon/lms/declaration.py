"""The trackers ``lms`` and ``charge``, as the rest of muonpool knows them."""

from recon.declarations import SWITCHES, TrackerDeclaration
from recon.hints import NO_FIT

DECLARED = [
    TrackerDeclaration(
        name="lms",
        summary="the paper's least-squares fit",
        code="recon.lms.tracker:LmsTracker",
        reads=["lms"],
        switches=SWITCHES,
        variants={
            "both": {"lms": {"zones": "both"}},
            "iws": {"lms": {"zones": "iws"}},
            "ows": {"lms": {"zones": "ows"}},
            "weighted": {"lms": {"weighted_speed": True}},
        },
        hints={"*": NO_FIT},
    ),
    TrackerDeclaration(
        name="charge",
        summary="the paper's fit to charges alone",
        code="recon.lms.tracker:ChargeTracker",
        reads=["lms"],
        switches=SWITCHES,
        is_baseline=True,
        hints={"*": NO_FIT},
    ),
]
