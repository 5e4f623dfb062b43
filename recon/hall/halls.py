"""The three experimental halls."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import chosen
from recon.base.outputs import PathLike
from recon.hall import layout
from recon.hall.placement import placed
from recon.hall.pmts import PmtTable, read_pmts
from recon.hall.shapes import FAR_POOL, NEAR_POOL, Pool

HALL_NAMES = ("EH1", "EH2", "EH3")


@dataclass(frozen=True)
class Hall:
    """One experimental hall. Lengths are metres in its own frame, unless said.

    Attributes:
        name: "EH1", "EH2" or "EH3".
        pool: The shapes of its two zones, and where its ADs stand.
        pmts: Its PMT table.
        bearing_of_x_deg: The compass bearing of +x, in degrees.
        site_m: The pool's centre on the site, East and North.
        overburden_mwe: The rock above it, in metres of water equivalent.
        muon_flux_hz_m2: The published flux through a sphere, in Hz per square metre.
        trigger_multiplicity: The fewest hits that trigger the IWS, and the OWS.
        rpc_half_size_m: Half the RPC array's extent in x and in y.
        rpc_z_m: The height of that array.
        telescope_y_m: y of the centres of the two RPC telescopes.
        telescope_z_m: Their height.
        six_ads: Whether this is the early period, in which EH2 lacked AD2 and EH3 lacked AD4.
    """

    name: str
    pool: Pool
    pmts: PmtTable
    bearing_of_x_deg: float
    site_m: tuple[float, float]
    overburden_mwe: float
    muon_flux_hz_m2: float
    trigger_multiplicity: tuple[int, int]
    rpc_half_size_m: tuple[float, float]
    rpc_z_m: float
    telescope_y_m: tuple[float, float]
    telescope_z_m: float
    six_ads: bool = False

    def azimuth_deg(self, phi_deg: Array | float) -> Array:
        """Turn phi into a compass bearing. The same formula turns a bearing into phi, mod 360.

        Args:
            phi_deg: Directions in the hall frame, in degrees.

        Returns:
            Their bearings, from 0 to 360 degrees.
        """
        return np.mod(self.bearing_of_x_deg - np.asarray(phi_deg), 360)

    def with_ad_pmts(self) -> Self:
        """Instrument the ADs.

        Returns:
            This hall with 192 PMTs in each AD; pool PMTs keep their ids. A table that has AD PMTs stays as it is.
        """
        return replace(self, pmts=layout.with_ad_pmts(self.pmts, self.pool))

    def with_pmts(self, table: PmtTable, origin: PathLike = "PMT table") -> Self:
        """Exchange the PMT table.

        Args:
            table: The new table.
            origin: Where it comes from, for error messages.

        Returns:
            This hall with that table. A stray PMT that faces its wall is marked as not live, with a warning.

        Raises:
            InputError: A PMT lies outside its zone, or many face their walls.
        """
        return replace(self, pmts=placed(table, self.pool, self.name, origin))


@functools.cache
def _design_halls() -> dict[str, Hall]:
    eh1 = Hall(
        name="EH1",
        pool=NEAR_POOL,
        pmts=layout.pool_pmts(layout.NEAR_LAYOUT, NEAR_POOL),
        bearing_of_x_deg=327.1,
        site_m=(-16.5, -802.1),
        overburden_mwe=250,
        muon_flux_hz_m2=1.27,
        trigger_multiplicity=(6, 7),
        rpc_half_size_m=(9.05, 6.15),
        rpc_z_m=0.83,
        telescope_y_m=(-5.8, 5.5),
        telescope_z_m=2.8,
    )
    eh2 = replace(
        eh1,
        name="EH2",
        bearing_of_x_deg=169.7,
        site_m=(471.8, 63.2),
        overburden_mwe=265,
        muon_flux_hz_m2=0.95,
        rpc_z_m=0.82,
        telescope_y_m=(-5.7, 5.6),
        telescope_z_m=3.3,
    )
    eh3 = Hall(
        name="EH3",
        pool=FAR_POOL,
        pmts=layout.pool_pmts(layout.FAR_LAYOUT, FAR_POOL),
        bearing_of_x_deg=240.6,
        site_m=(-410.7, 813.2),
        overburden_mwe=860,
        muon_flux_hz_m2=0.056,
        trigger_multiplicity=(6, 8),
        rpc_half_size_m=(9.05, 9.15),
        rpc_z_m=0.88,
        telescope_y_m=(-8.4, 8.7),
        telescope_z_m=3.35,
    )
    return {hall.name: hall for hall in (eh1, eh2, eh3)}


def load_hall(name: str, pmts: PathLike | None = None, *, six_ads: bool = False) -> Hall:
    """Get the description of a hall.

    Args:
        name: "EH1", "EH2" or "EH3", in any letter case.
        pmts: A PMT table as a CSV file; by default the design layout.
        six_ads: The early period, in which EH2 lacked AD2 and EH3 lacked AD4.

    Returns:
        The hall.

    Raises:
        InputError: The name is unknown, the table cannot be read, or a PMT lies outside its zone.
    """
    hall = _design_halls()[chosen("hall", name, HALL_NAMES)]
    if six_ads:
        missing = 0 if hall.name == "EH1" else 1
        hall = replace(hall, six_ads=True, pool=hall.pool._replace(ad_count=hall.pool.ad_count - missing))
    return hall if pmts is None else hall.with_pmts(read_pmts(pmts), pmts)
