"""Reading an ensemble's members, which are listed, read from a table, or drawn from distributions."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from ...arrays import Floats, Ints
from ...errors import InputError
from ...formulas.functions import NUMBER
from ...formulas.scope import Scope
from ...inputs.folder import Folder
from ...inputs.limits import MAX_MEMBERS, check_memory
from ...inputs.section import Section, naming
from ...inputs.table import TableFile
from .sampling import METHODS, Sampling, is_distribution, read_distribution

DEFAULT_SAMPLE_COUNT = 1024


@dataclass(frozen=True, eq=False)
class Members:
    """Members holds the values of the parameters for all of an ensemble's members, or for some of them."""

    names: tuple[str, ...]
    values: Floats  # (parameters, members)
    index: Ints  # of each in the whole ensemble, from 0
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # other columns of the whole ensemble's table

    def __len__(self) -> int:
        return len(self.index)

    def take(self, positions: Ints | slice) -> "Members":
        """Return the members at these positions."""
        return Members(self.names, self.values[:, positions], self.index[positions], self.labels)

    def by_symbol(self) -> dict[sp.Symbol, Floats]:
        """Return each parameter's values by its symbol, and the members' numbers under the symbol j."""
        return {NUMBER: (self.index + 1).astype(float)} | dict(
            zip(map(sp.Symbol, self.names), self.values, strict=True)
        )


def read_seed(root: Section) -> int:
    """Return the key sampling.seed, which is 0 by default."""
    return root.section("sampling").count("seed", 0, 2**63, default=0)


def read_members(
    root: Section, scope: Scope, folder: Folder, words: Collection[str], counts: Mapping[str, int | None]
) -> tuple[Members, Sampling | None]:
    """Read the [members] and [sampling] tables, and return the members and how they were sampled.

    `words` are the words in the problem's formulas. `counts` has the number of members of each field that differs by
    member, or None for a random field.
    """
    section, settings = root.section("members"), root.section("sampling", ("count", "method", "seed"))
    columns: dict[str, Floats] = {}
    labels: dict[str, tuple[str, ...]] = {}
    distributions, sizes = {}, {key: count for key, count in counts.items() if count}
    has_random_fields = None in counts.values()
    for key, value in section.table.items():
        path = section.path(key)
        if key == "table" and isinstance(value, str | os.PathLike):
            with naming(path):
                table = folder.read(section, key, TableFile).table(frozenset(words))
            labels = dict(table.labels)
            for name, column in table.numbers.items():
                if re.fullmatch(r"[^\W\d]\w*", name) and not _is_row_counter(name, column):
                    columns[scope.declare(name, f"a column of {value}").name] = column
                else:
                    labels[name] = tuple(f"{entry:.17g}" for entry in column)
            sizes[path] = len(next(iter((table.numbers | table.labels).values())))
        elif is_distribution(value):
            distributions[scope.declare(key, path).name] = read_distribution(section, key, scope)
        else:
            column = columns[scope.declare(key, path).name] = scope.numbers(value, path)
            sizes[path] = len(column)
    if "count" in settings:
        sizes[settings.path("count")] = settings.count("count", 1, MAX_MEMBERS)
    count = _common_size(sizes, DEFAULT_SAMPLE_COUNT if distributions or has_random_fields else 1)

    what = f"sampling.count: a sample of {count:,} members in {len(columns) + len(distributions)} parameters"
    check_memory(64.0 * count * (len(columns) + len(distributions)), what, "Use fewer members")
    sampling = None
    if distributions:
        sampling = Sampling(distributions, count, settings.choice("method", METHODS), read_seed(root))
        columns |= dict(zip(distributions, sampling.draw(), strict=True))
    elif has_random_fields:
        settings.choice("method", METHODS)  # which only parameters follow
        sampling = Sampling({}, count, "random", read_seed(root))
    elif settings.table:
        raise InputError("[sampling] has nothing to sample. Give a parameter a distribution, or add a random field")
    values = np.array(list(columns.values())).reshape(len(columns), count)
    values.flags.writeable = False
    return Members(tuple(columns), values, np.arange(count), labels), sampling


def _is_row_counter(name: str, column: Floats) -> bool:
    """Return whether a table's column is named j and merely counts the rows from 1."""
    return name == "j" and np.array_equal(column, np.arange(1, len(column) + 1))


def _common_size(sizes: Mapping[str, int], default: int) -> int:
    """Return the number of members, on which all keys must agree, or the default if no key gives one."""
    first, count = next(iter(sizes.items()), ("", default))
    for key, size in sizes.items():
        if size != count:
            raise InputError(f"{key} has {size} members, but {first} has {count}. Give each the same number")
    if count > MAX_MEMBERS:
        raise InputError(f"{first} has {count:,} members; the limit is {MAX_MEMBERS:,}")
    return count
