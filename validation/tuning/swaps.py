"""Find swapped cables: a channel's charge follows the light at another PMT more closely than that at its own."""

import numpy as np

from recon.base.arrays import Array
from recon.hall.pmts import SOUND
from recon.likelihood.expectations import Expectations
from validation.tuning.findings import ERRATIC, NO_PARTNER, SWAPPED, Findings
from validation.tuning.tracking import Tracked, slot_rows

# Another place must explain a channel better than its own by this much in correlation, which chance does not reach.
_LEAD = 0.03
# A channel that has no partner carries another PMT's signal if it follows it this well, relative to a sound one.
_FOLLOWS = 0.85
# If its bright hits do fit tracks, its own PMT must also be behind that other by this factor.
_FAR_BEHIND = 0.8


def with_swaps(found: Findings, tracked: Tracked) -> Findings:
    """The channels that fit no track take part, since their light is needed. Those that follow no PMT stay erratic."""
    taking_part = found.with_status(SOUND, found.channels["status"] == ERRATIC)
    rows = slot_rows(taking_part)
    # The tracks are bent by those channels meanwhile, so they are a copy.
    tracked = tracked.copy()
    measured, expected = map(np.concatenate, zip(*tracked.expected(_log_charges, taking_part), strict=True))
    correlation = _standardised(measured).T @ _standardised(expected)
    own = np.diag(correlation)
    best = correlation.argmax(axis=1)
    leads = correlation.max(axis=1) > own + _LEAD
    mutual = (best[best] == np.arange(len(rows))) & (leads | leads[best])
    misfit = (found.channels["status"] == ERRATIC).to_numpy()[rows]
    follows = correlation.max(axis=1) > _FOLLOWS * np.median(own)
    follows_another = follows & leads & (misfit | (own < _FAR_BEHIND * correlation.max(axis=1)))
    found = found.with_status(SOUND, np.isin(np.arange(len(found.channels)), rows[follows & ~leads]))

    # Across zones a swap may show on one side only, as a channel is not read in events that leave its own zone dark.
    is_unexplained = misfit & ~follows & ~mutual
    claims = np.where(follows_another & is_unexplained[best], correlation.max(axis=1), 0)
    # Of several channels that follow one PMT, only the closest can be its partner.
    strongest = np.zeros(len(rows))
    np.maximum.at(strongest, best, claims)
    one_sided = (claims > 0) & (claims == strongest[best])
    partner_row = np.full(len(found.channels), NO_PARTNER)
    partner_row[rows[mutual | one_sided]] = rows[best[mutual | one_sided]]
    partner_row[rows[best[one_sided]]] = rows[one_sided]
    swapped = (partner_row != NO_PARTNER) | np.isin(np.arange(len(partner_row)), rows[follows_another])
    return found.with_channels(partner_row=partner_row).with_status(SWAPPED, swapped)


def _log_charges(expected: Expectations) -> tuple[Array, Array]:
    channels = expected.channels
    return np.log1p(channels["charge_pe"]), np.log1p(channels["mean_pe"])


def _standardised(values: Array) -> Array:
    """(events, channels), so that the product of two columns is their correlation."""
    values = values - values.sum(axis=0) / max(len(values), 1)
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=0), 1e-9))
