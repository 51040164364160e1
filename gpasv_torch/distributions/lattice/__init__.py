"""The subset DP: exact answers for up to ``MAX_PLAYERS`` players."""

from gpasv_torch.distributions.lattice.compiled import CompiledLattice
from gpasv_torch.distributions.lattice.plain import Lattice, members_of
from gpasv_torch.distributions.setting import Setting

__all__ = [
    "MAX_PLAYERS",
    "Lattice",
    "build_lattice",
    "least_violation",
    "members_of",
    "require_small",
    "too_many_players",
]

MAX_PLAYERS = 24


def too_many_players(n: int, what: str, instead: str) -> ValueError:
    return ValueError(
        f"{what} needs the subset DP, which stops at {MAX_PLAYERS} players, and there are "
        f"{n}; {instead}"
    )


def require_small(n: int, what: str, instead: str) -> None:
    if n > MAX_PLAYERS:
        raise too_many_players(n, what, instead)


def build_lattice(setting: Setting) -> Lattice:
    return CompiledLattice(setting) if setting.device.type == "cpu" else Lattice(setting)


def least_violation(setting: Setting) -> float:
    """The least total violation of any order: a sum over the groups of players tied by cycles."""
    total = 0.0
    for group in setting.cycles:
        require_small(
            len(group),
            "at beta=inf, finding the least violation among players tied by cycles",
            "use a large finite beta",
        )
        total += float(build_lattice(setting.among(group)).least[-1])
    return total
