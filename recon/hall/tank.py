"""The shape of a water tank: one or two zones, each an upright convex prism, and the vessels that stand in them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from recon.base.arrays import Array

Point = tuple[float, float]
Lid = Literal["open", "reflective"]

# A cylinder is a polygon of this many sides and the same area. Its wall is then off by 0.3% of the radius at most.
CYLINDER_SIDES = 32
MOST_CORNERS = 128
MOST_VESSELS = 16
# The columns of Zone.planes.
PLANE_NORMAL = slice(0, 3)
PLANE_DISTANCE = 3
# Lengths that differ by less than this are the same, but for rounding.
ROUNDING_M = 1e-6


@dataclass(frozen=True)
class Zone:
    """An upright convex prism of water. Lengths are metres in the hall frame.

    Attributes:
        name: What tables and pages call it.
        corners_m: x and y of the outline's corners, anticlockwise.
        floor_m: z of the floor.
        top_m: z of the top of the water.
        radius_m: That of the cylinder for which the corners stand; None for a true polygon.
    """

    name: str
    corners_m: tuple[Point, ...]
    floor_m: float
    top_m: float
    radius_m: float | None = None

    def corners(self) -> Array:
        """Return the outline's corners. Wall k runs anticlockwise from corner k - 1 to the next.

        Returns:
            (walls, 2): x and y in metres.
        """
        return np.array(self.corners_m)

    def wall_middles(self) -> Array:
        """Return the middles of the walls.

        Returns:
            (walls, 2): x and y in metres.
        """
        return self.corners() + edges_of(self.corners()) / 2

    def wall_normals(self) -> Array:
        """Return the outward unit normals of the walls.

        Returns:
            (walls, 2): their x and y.
        """
        x, y = edges_of(self.corners()).T
        return np.column_stack([y, -x]) / np.hypot(x, y)[:, None]

    def planes(self) -> Array:
        """Return the planes of the walls, the floor and the top.

        Returns:
            (walls + 2, 4): each one's outward unit normal, then its distance from the origin in metres.
        """
        normals = self.wall_normals()
        walls = np.column_stack([normals, np.zeros(len(normals)), (normals * self.corners()).sum(axis=1)])
        return np.vstack([walls, (0, 0, -1, -self.floor_m), (0, 0, 1, self.top_m)])

    def contains(self, points_m: Array) -> Array:
        """Test which points lie in the prism.

        Args:
            points_m: (n, 3), in metres in the hall frame.

        Returns:
            For each, whether it is inside the prism or on its surface.
        """
        planes = self.planes()
        return np.asarray((points_m @ planes[:, PLANE_NORMAL].T <= planes[:, PLANE_DISTANCE]).all(axis=1))

    def area_m2(self) -> float:
        """Compute the floor's area.

        Returns:
            Its area in square metres.
        """
        return signed_area_m2(self.corners())


@dataclass(frozen=True)
class Vessel:
    """An upright cylinder that stands in the water and casts shadows. Lengths are metres in the hall frame.

    Attributes:
        name: What pictures call it.
        centre_m: x and y of its axis.
        radius_m: Its radius.
        top_m: z of its top.
        bottom_m: z of its bottom.
        is_ad: Whether it is one of Daya Bay's antineutrino detectors, with scintillator and PMTs inside.
    """

    name: str
    centre_m: Point
    radius_m: float
    top_m: float
    bottom_m: float
    is_ad: bool = False

    @property
    def middle_m(self) -> tuple[float, float, float]:
        """The point halfway up its axis."""
        return *self.centre_m, (self.top_m + self.bottom_m) / 2

    def contains(self, points_m: Array) -> Array:
        """Test which points lie in the vessel.

        Args:
            points_m: (n, 3), in metres in the hall frame.

        Returns:
            For each, whether it is inside, and not on the surface.
        """
        at_its_height = (points_m[:, 2] > self.bottom_m) & (points_m[:, 2] < self.top_m)
        return np.asarray(at_its_height & (np.linalg.norm(points_m[:, :2] - self.centre_m, axis=1) < self.radius_m))


@dataclass(frozen=True)
class Tank:
    """The water of a hall, and all that blocks or reflects light in it.

    Attributes:
        zones: One, or two from the inside out. The outer zone's own water is what the inner one leaves of its prism.
        vessels: Each lies wholly in the water of one zone.
        lid: "open" for a water surface, or "reflective" for a top that is lined as the walls are.
    """

    zones: tuple[Zone, ...]
    vessels: tuple[Vessel, ...]
    lid: Lid

    @property
    def inner(self) -> Zone:
        """The innermost zone."""
        return self.zones[0]

    @property
    def outer(self) -> Zone:
        """The outermost zone, whose prism holds all the water. In a tank of one zone it is the inner one."""
        return self.zones[-1]

    @cached_property
    def centre_m(self) -> tuple[float, float, float]:
        """The middle of the water's bounding box, to the nearest 0.1 m. Tracks are compared where they pass it."""
        corners = self.outer.corners()
        middle = *(corners.min(axis=0) + corners.max(axis=0)) / 2, (self.outer.floor_m + self.outer.top_m) / 2
        x, y, z = (round(float(value), 1) + 0.0 for value in middle)
        return x, y, z

    @cached_property
    def radius_m(self) -> float:
        """The radius of a sphere about ``centre_m`` that holds all the water."""
        *axis_m, z_m = self.centre_m
        half_height_m = math.ceil(10 * max(self.outer.top_m - z_m, z_m - self.outer.floor_m)) / 10
        return math.hypot(np.linalg.norm(self.outer.corners() - axis_m, axis=1).max(), half_height_m)


def edges_of(corners_m: Array) -> Array:
    """Return the vector from each corner of a polygon to the next."""
    return np.roll(corners_m, -1, axis=0) - corners_m


def signed_area_m2(corners_m: Array) -> float:
    """Return a polygon's area by the shoelace formula; negative if its corners run clockwise."""
    (x, y), (along_x, along_y) = corners_m.T, edges_of(corners_m).T
    return float((x * along_y - y * along_x).sum() / 2)


def cylinder_corners(radius_m: float, sides: int = CYLINDER_SIDES) -> tuple[Point, ...]:
    """Return the regular polygon that has the area of a circle about the z axis. Its first wall faces +x."""
    step = 2 * math.pi / sides
    corner_m = radius_m * math.sqrt(step / math.sin(step))
    angles = [step * (index - 0.5) for index in range(sides)]
    return tuple((corner_m * math.cos(angle), corner_m * math.sin(angle)) for angle in angles)


def ads_of(tank: Tank) -> list[Vessel]:
    return [vessel for vessel in tank.vessels if vessel.is_ad]


def zone_of(vessel: Vessel, tank: Tank) -> int:
    """Return the index of the zone that a vessel stands in."""
    return 0 if tank.inner.contains(np.array([vessel.middle_m]))[0] else 1


def is_water_of(zone: int, points_m: Array, tank: Tank) -> Array:
    """Return, for each point, whether it lies in this zone's own water."""
    is_water = tank.zones[zone].contains(points_m)
    for obstacle in (*tank.zones[:zone], *tank.vessels):
        is_water &= ~obstacle.contains(points_m)  # type: ignore[attr-defined]
    return is_water


def water_m3(zone: int, tank: Tank) -> float:
    """Return the volume of a zone's own water."""
    prisms_m3 = [0.0, *(each.area_m2() * (each.top_m - each.floor_m) for each in tank.zones)]
    vessels = [vessel for vessel in tank.vessels if zone_of(vessel, tank) == zone]
    vessels_m3 = sum(math.pi * vessel.radius_m**2 * (vessel.top_m - vessel.bottom_m) for vessel in vessels)
    return prisms_m3[zone + 1] - prisms_m3[zone] - vessels_m3


def mirror_symmetries(tank: Tank) -> tuple[bool, bool]:
    """Tell whether the zones and the vessels stay as they are if x changes its sign, and if y does."""
    shapes = [zone.corners() for zone in tank.zones]
    if tank.vessels:
        shapes.append(np.array([(*v.centre_m, v.radius_m, v.top_m, v.bottom_m) for v in tank.vessels]))
    in_x, in_y = (all(_is_own_mirror_image(rows, axis) for rows in shapes) for axis in (0, 1))
    return in_x, in_y


def _is_own_mirror_image(rows: Array, axis: int) -> bool:
    mirrored = rows.copy()
    mirrored[:, axis] *= -1
    return bool((abs(rows[:, None] - mirrored).max(axis=2).min(axis=1) < ROUNDING_M).all())


def ad_centres_m(tank: Tank) -> Array:
    """Return the middle of each AD, as (ADs, 3)."""
    return np.array([ad.middle_m for ad in ads_of(tank)], float).reshape(-1, 3)
