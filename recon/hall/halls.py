"""``Hall``: all that muonpool knows of one detector."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import InputError
from recon.base.outputs import PathLike
from recon.base.settings import with_defaults
from recon.hall import ads
from recon.hall.description import PMT_RADIUS_M
from recon.hall.octagons import Pool, as_tank
from recon.hall.placement import placed
from recon.hall.pmts import PmtTable, detector_names
from recon.hall.tank import Tank, ads_of
from recon.hall.terrain import Terrain
from recon.settings import RPC_RESOLUTION_M, DetectorSettings, ReconSettings

TELESCOPE_HALF_SIZE_M = 1.05
Kind = TypeVar("Kind", bound=ReconSettings)


@dataclass(frozen=True)
class Hall:
    """One detector and its site. Lengths are metres in its own frame, unless said.

    Attributes:
        name: What reports call it.
        pool: Its water and vessels: a ``Pool`` where they are shaped as Daya Bay's, and otherwise a ``Tank``. The
            property ``tank`` serves for both.
        pmts: Its PMT table.
        bearing_of_x_deg: The compass bearing of +x, in degrees.
        site_m: The pool's centre on the site, East and North; None if it is not given.
        overburden_mwe: The rock above it, in metres of water equivalent.
        muon_flux_hz_m2: The measured flux through a sphere, in Hz per square metre; None to compute it from the rock.
        trigger_multiplicity: The fewest hits that trigger each zone, from the inside out.
        rpc_half_size_m: Half the RPC array's extent in x and in y; None without an RPC.
        rpc_z_m: The height of that array; None without one.
        telescope_y_m: y of the centres of the RPC telescopes, if there are any.
        telescope_z_m: Their height; None without any.
        six_ads: Whether this is Daya Bay's early period, in which EH2 lacked AD2 and EH3 lacked AD4.
        rpc_centre_m: x and y of the RPC array's centre. The telescopes have the same x.
        rpc_resolution_m: The RPC's resolution in x and in y.
        pmt_radius_m: The radius of the PMTs in the water.
        terrain: The shape of the rock. None stands for that of Daya Bay's hall of this name, or else for flat rock.
        settings: The defaults that its description replaces; ``completed`` applies them.
    """

    name: str
    pool: Pool | Tank
    pmts: PmtTable
    bearing_of_x_deg: float
    site_m: tuple[float, float] | None
    overburden_mwe: float
    muon_flux_hz_m2: float | None
    trigger_multiplicity: tuple[int, ...]
    rpc_half_size_m: tuple[float, float] | None
    rpc_z_m: float | None
    telescope_y_m: tuple[float, ...]
    telescope_z_m: float | None
    six_ads: bool = False
    rpc_centre_m: tuple[float, float] = (0.0, 0.0)
    rpc_resolution_m: float = RPC_RESOLUTION_M
    pmt_radius_m: float = PMT_RADIUS_M
    terrain: Terrain | None = None
    settings: DetectorSettings = field(default_factory=DetectorSettings)

    @cached_property
    def tank(self) -> Tank:
        """The zones, the vessels and the lid."""
        return as_tank(self.pool)

    @property
    def zone_names(self) -> tuple[str, ...]:
        """The names of its one or two zones, from the inside out."""
        return tuple(zone.name for zone in self.tank.zones)

    @property
    def detector_names(self) -> dict[int, str]:
        """The names of its zones and of its ADs, by their index in the PMT table's ``detector``."""
        return detector_names(self.zone_names, len(ads_of(self.tank)))

    @property
    def has_rpc(self) -> bool:
        """Whether it has an RPC."""
        return self.rpc_z_m is not None

    def azimuth_deg(self, phi_deg: Array | float) -> Array:
        """Turn phi into a compass bearing. The same formula turns a bearing into phi, mod 360.

        Args:
            phi_deg: Directions in the hall frame, in degrees.

        Returns:
            Their bearings, from 0 to 360 degrees.
        """
        return np.mod(self.bearing_of_x_deg - np.asarray(phi_deg), 360)

    def completed(self, settings: Kind) -> Kind:
        """Apply the defaults of this hall's description. muonpool's own functions do so by themselves.

        Args:
            settings: Whatever was set in these stays as it is.

        Returns:
            The settings, with the description's thresholds, time walk and RPC resolution for what was not set.
        """
        settings = with_defaults(settings, self.settings.model_dump(exclude_unset=True))
        if self.rpc_resolution_m == RPC_RESOLUTION_M:
            return settings
        of_rpc = {"rpc_resolution_m": self.rpc_resolution_m}
        return with_defaults(settings, {"lms": of_rpc, "likelihood": of_rpc})

    def with_ad_pmts(self) -> Self:
        """Instrument the ADs.

        Returns:
            This hall with 192 PMTs in each AD; pool PMTs keep their ids. A table that has AD PMTs stays as it is.

        Raises:
            InputError: The hall has no AD.
        """
        if not ads_of(self.tank):
            raise InputError(f"{self.name} has no antineutrino detector (AD); leave out --ads, and its settings")
        return replace(self, pmts=ads.with_ad_pmts(self.pmts, self.tank))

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
        return replace(self, pmts=placed(table, self.tank, self.name, origin))


def zones_of(hall: Hall) -> range:
    """Return the indices of the hall's zones, as the PMT table's ``detector`` has them."""
    return range(len(hall.tank.zones))


def pmt_area_scale(hall: Hall) -> float:
    """Return the area of the hall's PMTs, relative to that of Daya Bay's."""
    return (hall.pmt_radius_m / PMT_RADIUS_M) ** 2


def shape_digest(hall: Hall) -> str:
    """Digest the shapes that a light model holds for: zones, vessels, lid and PMT size, to the millimetre.

    Model files store it, so its definition is part of their format.
    """

    def in_mm(*lengths_m: float) -> list[int]:
        return [round(1000 * length_m) for length_m in lengths_m]

    tank = hall.tank
    outlines = [in_mm(z.radius_m) if z.radius_m else sorted(in_mm(*c) for c in z.corners_m) for z in tank.zones]
    heights = [in_mm(zone.floor_m, zone.top_m) for zone in tank.zones]
    vessels = sorted(in_mm(*v.centre_m, v.radius_m, v.top_m, v.bottom_m) for v in tank.vessels)
    shapes = [outlines, heights, vessels, tank.lid, in_mm(hall.pmt_radius_m)]
    return hashlib.sha256(json.dumps(shapes).encode()).hexdigest()[:16]
