"""Find swapped cables from the Pearson correlations between the measured and the expected charges.

Element (i, j) of the matrix is the correlation, over the events, of channel i's measured log(1 + charge) with that
which the light model expects at PMT j. A correctly cabled channel has its largest correlation on the diagonal. Two
channels are a swapped pair if exchanging them raises the sum of their correlations more than any other exchange of
either, or else if each correlates best with the other's PMT.
"""

import numpy as np

from recon.base.arrays import Array
from recon.changes.records import ERRATIC, HOT
from recon.hall.pmts import SOUND
from recon.likelihood.cost.reading import slot_rows
from recon.likelihood.expectations import Expectations
from validation.tuning.findings import NO_PARTNER, SWAPPED, Findings
from validation.tuning.tracking import Tracked

# Another PMT must correlate with a channel better than its own by this margin, which is beyond chance.
_LEAD = 0.03
# A channel without a partner carries another PMT's signal if their correlation is over this share of a good channel's.
_MIN_RELATIVE_CORRELATION = 0.85
# After an exchange, both channels must have this share of a good channel's correlation.
_MIN_EXCHANGED_CORRELATION = 0.5
# Unless it is erratic, its correlation with its own PMT must also be under this share of that with the other.
_MAX_OWN_RATIO = 0.8


def with_swaps(found: Findings, tracked: Tracked) -> Findings:
    """Mark the swapped channels and their partners.

    The erratic channels are tested too. One that correlates well with its own PMT becomes good again, and one that
    correlates with none stays erratic. So are the hot ones: a swapped channel's first offset can be so far off that
    its light passes for noise.
    """
    status = found.channels["status"]
    with_suspects = found.with_status(SOUND, status.isin([ERRATIC, HOT]))
    rows = slot_rows(with_suspects.hall)
    # Refitting with those channels biases the tracks, so it is done on a copy.
    tracked = tracked.copy()
    measured, expected = map(np.concatenate, zip(*tracked.expected(_log_charges, with_suspects), strict=True))
    correlation = _standardised(measured).T @ _standardised(expected)
    own = np.diag(correlation)
    partner, exchanged = _best_exchanges(correlation)
    best = np.where(exchanged, partner, correlation.argmax(axis=1))
    highest = correlation[np.arange(len(rows)), best]
    prefers_another = highest > own + _LEAD
    mutual = (best[best] == np.arange(len(rows))) & (prefers_another | prefers_another[best])
    misfit = (status == ERRATIC).to_numpy()[rows]
    correlates = highest > _MIN_RELATIVE_CORRELATION * np.median(own)
    carries_another = correlates & prefers_another & (misfit | (own < _MAX_OWN_RATIO * highest))
    found = found.with_status(
        SOUND, np.isin(np.arange(len(found.channels)), rows[misfit & correlates & ~prefers_another])
    )

    # Across zones a swap may show on one side only, as a channel is not read in events that leave its own zone dark.
    is_unexplained = misfit & ~correlates & ~mutual
    claims = np.where(carries_another & is_unexplained[best], highest, 0)
    # Of several channels that correlate best with one PMT, only the strongest can be its partner.
    strongest = np.zeros(len(rows))
    np.maximum.at(strongest, best, claims)
    one_sided = (claims > 0) & (claims == strongest[best])
    partner_row = np.full(len(found.channels), NO_PARTNER)
    partner_row[rows[mutual | one_sided]] = rows[best[mutual | one_sided]]
    partner_row[rows[best[one_sided]]] = rows[one_sided]
    swapped = (partner_row != NO_PARTNER) | np.isin(np.arange(len(partner_row)), rows[carries_another])
    noise_khz = found.channels["noise_khz"].mask(swapped & (status == HOT))
    return found.with_channels(partner_row=partner_row, noise_khz=noise_khz).with_status(SWAPPED, swapped)


def _best_exchanges(correlation: Array) -> tuple[Array, Array]:
    """Return the partner with which each channel gains most by an exchange, and whether the two are a pair.

    A PMT that sees little direct light correlates about as well with its neighbours' light as with its own. Their
    channels would lose by the exchange, so the sum still singles out its partner.
    """
    own = np.diag(correlation)
    lead = correlation - own[:, None]
    both_correlate = np.minimum(correlation, correlation.T) > _MIN_EXCHANGED_CORRELATION * np.median(own)
    gain = np.where(both_correlate, lead + lead.T, 0)
    partner = gain.argmax(axis=1)
    return partner, (partner[partner] == np.arange(len(own))) & (gain.max(axis=1) > 2 * _LEAD)


def _log_charges(expected: Expectations) -> tuple[Array, Array]:
    channels = expected.channels
    return np.log1p(channels["charge_pe"]), np.log1p(channels["mean_pe"])


def _standardised(values: Array) -> Array:
    """Centre and normalise the columns, so that the inner product of two is their correlation."""
    values = values - values.sum(axis=0) / max(len(values), 1)
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=0), 1e-9))
