"""Load the halls that a study is asked to simulate."""

from collections.abc import Sequence

from recon.base.errors import InputError
from recon.base.outputs import PathLike
from recon.hall import Hall, load_hall
from validation.tuning.tuned import Tuned


def checked_halls(names: Sequence[PathLike] | None, pmts: PathLike | None, tuned: Tuned | None) -> list[Hall]:
    """Load each hall once, or else the tuned folder's. Refuse two of one name, whose scenarios would be mixed up."""
    if tuned:
        return [load_hall(tuned.only_hall(names or ()), pmts or tuned.pmts, six_ads=tuned.six_ads)]
    halls: dict[str, Hall] = {}
    for name in names or ():
        hall = load_hall(name, pmts)
        if halls.setdefault(hall.name.lower(), hall) != hall:
            raise InputError(f"{name}: another hall of this run is called {hall.name} too; give each its own name")
    return list(halls.values())
