"""The calibration methods, as the rest of muonpool knows them."""

from recon.declarations import MethodDeclaration

DECLARED = [
    MethodDeclaration(
        name="global",
        summary="one least-squares fit of all offsets and tracks",
        code="recon.calibration.global_fit:next_pass",
        reads=["global_fit", "lms"],
        fewest_events={"direct": 3000, "realistic": 3000},
    ),
    MethodDeclaration(
        name="likelihood",
        summary="a maximum-likelihood fit with the light model, the most precise",
        code="recon.calibration.likelihood_fit:next_pass",
        last_step="recon.calibration.likelihood_fit:with_light_model_judged",
        reads=["likelihood_fit", "likelihood", "global_fit", "lms"],
        lights=["realistic"],
        cost="high",
        fewest_events={"realistic": 2000},
    ),
    MethodDeclaration(
        name="iterative",
        summary="the paper's method",
        code="recon.calibration.iterative:next_pass",
        last_step="recon.calibration.iterative_errors:with_whole_errors",
        reads=["iterative", "lms", "global_fit"],
        is_baseline=True,
        # On fewer events it measures few PMTs, and a change of rounding can make it diverge.
        fewest_events={"direct": 15_000, "realistic": 20_000},
        # It stops before its offsets have settled, so their errors move together. A change of 0.01% in the time walk
        # moves their RMS by 9% (the standard deviation over 23 pairs of runs on 10,000 or 15,000 events).
        run_scatter=0.1,
    ),
]
