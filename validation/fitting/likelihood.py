"""Train the likelihood tracker's light model on the toy Monte Carlo.

The networks are fitted by maximum likelihood to simulated charges and times. The weights of the direction error are
then fitted by quantile regression, with a smoothed pinball loss, on the tracks that the new model reconstructs.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from recon.base.arrays import Array
from recon.base.blas import one_blas_thread
from recon.base.errors import InputError
from recon.base.outputs import PathLike, atomic_path, check_outputs
from recon.base.workers import Workers
from recon.geometry.directions import angle_between_deg, unit_vectors
from recon.hall import HALL_NAMES, Hall, load_hall
from recon.hall.daya_bay import one_hall_of_each_pool, pool_shape
from recon.hall.halls import zones_of
from recon.hall.loading import hall_files
from recon.hall.tank import mirror_symmetries
from recon.hits import prepare_hits
from recon.likelihood.hypotheses.rpc_choice import fits_of
from recon.likelihood.hypotheses.setups import setup_of
from recon.likelihood.light_model.model import LightModel
from recon.likelihood.light_model.model_file import ModelFile, save_models
from recon.likelihood.search.bank import build_bank
from recon.likelihood.uncertainty import COVERAGE, error_terms
from recon.offsets import Offsets
from toymc.generator import BLOCK_EVENTS, Generator
from toymc.settings import SimulationSettings
from validation.fitting.delays import FEWEST_EVENTS, measured_delays
from validation.fitting.likelihood_data import direct_light_of, examples, with_slid_pmts
from validation.fitting.network import FittedNetwork, fit_network
from validation.settings import Config, config_in

_LAYOUTS = 4
# Hidden widths, in whole blocks of the kernel, and steps for each simulated event, by whether the network is sharp.
_HIDDEN = {False: (30, 18), True: (54, 36)}
_STEPS_PER_EVENT = {False: 0.4, True: 1.0}
# This seed is far from those of ``validate`` and of users.
_SEED = 700_000
# The pinball loss of a quantile is half the absolute residual, plus this tilt times the residual. Its kink is rounded
# over this width, so that a gradient method can minimise it.
_PINBALL_TILT = round(COVERAGE - 0.5, 2)
_ROUNDED_KINK = 0.02


@one_blas_thread()
def fit_likelihood_model(
    output: PathLike,
    events: int = 60_000,
    config: Config | None = None,
    workers: Workers | None = None,
    *,
    hall: PathLike | None = None,
    pmts: PathLike | None = None,
) -> dict[str, float]:
    """Fit the likelihood tracker's light model to the toy's realistic light.

    Args:
        output: The .npz file to write. The tracker reads the one that the setting likelihood.model_file names.
        events: Simulated events for each pool shape. Half as many again go upward, for networks of their own. From
            30,000 on, as many again measure each PMT's delay for ``calibrate``, in each hall.
        config: Settings for the simulation and the tracker.
        workers: Where the work runs; by default on all cores.
        hall: "EH1", "EH2", "EH3", or the TOML file of a description; the model is for its PMT layout. By default it
            is the shipped model, for both of Daya Bay's pool shapes and any layout near the design's.
        pmts: With ``hall``, a PMT table as a CSV file; by default the description's own.

    Returns:
        For each pool shape and zone, the sharp network's mean -log likelihood per PMT.

    Raises:
        InputError: The hall cannot be loaded, or the output is an input or not writable.
    """
    workers = workers or Workers()
    check_outputs([output], [*hall_files(hall), pmts])
    if hall is None and pmts is not None:
        raise InputError(f"{pmts}: a PMT table needs its hall; give --hall too")
    models = {}
    costs: dict[str, float] = {}
    for layouts in map(_with_slid_layouts, one_hall_of_each_pool()) if hall is None else [[load_hall(hall, pmts)]]:
        own = layouts[0]
        settings = config_in(own, config).for_light("realistic")
        model, zone_costs = fit_networks(layouts, settings.simulation, events, workers)
        model = model._replace(error_weights=fit_error_weights(own, model, events // 10, settings, workers))
        upward, _ = fit_networks(layouts, settings.simulation, events // 2, workers, model._replace(upward=True))
        models[pool_shape(own)] = model, upward
        subject = pool_shape(own) if hall is None else own.name
        costs |= {f"{subject} {zone}": cost for zone, cost in zip(own.zone_names, zone_costs, strict=True)}
    with atomic_path(output) as temporary:
        save_models(models, temporary)
        if events >= FEWEST_EVENTS:
            halls = map(load_hall, HALL_NAMES) if hall is None else [own]
            delays = {each: measured_delays(temporary, each, events, config, workers) for each in halls}
            temporary.write_bytes(ModelFile.read(temporary).with_delays(delays))
    return costs


def _with_slid_layouts(hall: Hall) -> list[Hall]:
    rng = np.random.default_rng(_SEED)
    return [hall, *(with_slid_pmts(hall, rng) for _ in range(_LAYOUTS - 1))]


def fit_networks(
    layouts: Sequence[Hall],
    settings: SimulationSettings,
    events: int,
    workers: Workers,
    start: LightModel | None = None,
    most_examples: int | None = None,
) -> tuple[LightModel, list[float]]:
    """Train the two networks of each of a tank's zones, and return the model and its sharp networks' final losses.

    Training continues from ``start``, if given, whose error weights are kept. If that is an upward model, all the
    simulated muons go upward. ``most_examples`` limits each network's training set, to save memory.
    """
    upward = start is not None and start.upward
    if upward:
        settings = settings.changed(muons={"upward_share": 1.0})
    generators = [Generator(layout, _SEED + index, settings) for index, layout in enumerate(layouts)]
    blocks = max(len(layouts), events // BLOCK_EVENTS)
    hall = layouts[0]
    kinds = [(sharp, zone) for sharp in (True, False) for zone in zones_of(hall)]

    def simulate(block: int) -> list[Array]:
        generator = generators[block * len(layouts) // blocks]
        sample = generator.events(max(1, events // blocks), block * BLOCK_EVENTS)
        tables = []
        for sharp, zone in kinds:
            table = examples(generator, sample, zone, sharp, np.random.default_rng([_SEED, block]))
            tables.append(table[: most_examples // blocks // (1 if sharp else 2)].copy() if most_examples else table)
        return tables

    simulated = list(workers.map(simulate, range(blocks), "toy events", blocks))
    # One kind at a time, so that the examples are never all held twice.
    tables = [np.concatenate([block.pop(0) for block in simulated]) for _ in kinds]

    def fit(index: int) -> FittedNetwork:
        sharp, zone = kinds[index]
        if len(tables[index]) == 0:
            raise InputError(f"no muon of the toy triggers the {hall.zone_names[zone]} of {hall.name}; check its PMTs")
        steps = max(1, round(_STEPS_PER_EVENT[sharp] * events))
        first = (start.sharp if sharp else start.blurred)[zone] if start else _HIDDEN[sharp]
        return fit_network(tables[index], first, steps, np.random.default_rng([_SEED, index]))

    fitted = dict(zip(kinds, workers.map(fit, range(len(kinds)), "networks", len(kinds)), strict=True))
    blurred, sharp = (tuple(fitted[kind, zone].network for zone in zones_of(hall)) for kind in (False, True))
    error_weights = start.error_weights if start else np.empty(0)
    direct = direct_light_of(hall, settings)
    model = LightModel(blurred, sharp, error_weights, direct, upward, mirrors=mirror_symmetries(hall.tank))
    return model, [fitted[True, zone].cost for zone in zones_of(hall)]


def fit_error_weights(hall: Hall, model: LightModel, events: int, config: Config, workers: Workers) -> Array:
    """Return the weights of the error terms, from a 68% quantile regression of the log direction error."""
    generator = Generator(hall, _SEED + _LAYOUTS, config.simulation)
    bank = build_bank(hall, model)

    def terms_and_log_errors(block: int) -> Array:
        batch, truth = generator.events(min(BLOCK_EVENTS, max(events, 50)), block * BLOCK_EVENTS)
        hits = prepare_hits(batch, hall, Offsets(hall.pmts.pmt, generator.offset_ns), config.time_walk)
        # Some of the events that have an RPC hit are fitted without it.
        hits.rpc_m[::3] = np.nan
        fits = fits_of(hits, setup_of(hall, model, bank, config.likelihood))
        true = unit_vectors(truth["true_theta_deg"], truth["true_phi_deg"])[fits["fitted"]]
        fits = fits[fits["fitted"]]
        return np.column_stack([error_terms(fits), np.log(angle_between_deg(-fits["travel"], true))])

    blocks = max(1, events // BLOCK_EVENTS)
    table = np.concatenate(list(workers.map(terms_and_log_errors, range(blocks), f"{hall.name} errors", blocks)))
    table = table[np.isfinite(table).all(axis=1)]
    terms = table[:, :-1]
    log_error = table[:, -1]

    def pinball(weights: Array) -> float:
        residual = log_error - terms @ weights
        return float(np.mean(_PINBALL_TILT * residual + 0.5 * np.hypot(residual, _ROUNDED_KINK)))

    return np.asarray(minimize(pinball, np.linalg.lstsq(terms, log_error)[0]).x)
