"""A table with a row for each place and a value at each, as one row of observations."""

import numpy as np

from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.gap_codes import without_codes
from pyomo_mersp.data.readers.open.typed_files import frame_grid
from pyomo_mersp.data.readers.quantities import match
from pyomo_mersp.data.readers.request import Request
from pyomo_mersp.data.readers.series import Observations
from pyomo_mersp.data.readers.stations.station_columns import NUMERIC_ROLES, role_of
from pyomo_mersp.data.readers.stations.station_file import stations_in
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed


def survey_of(table: Table, request: Request, remarks: Remarks) -> Observations:
    """Places without ids are numbered from 1."""
    import pandas

    table.check_lengths(remarks)
    table = table.keep(~np.isin(table.titles, request.ignored or [])).scanned(request, remarks)
    roles, numeric = [*map(role_of, table.titles)], ~table.text_columns()
    value = _value_column(table, roles, request)
    table.keep(np.arange(len(roles)) == value).refuse_text()
    values = without_codes(
        table.values[:, [value]], 0, lambda row, _: table.place(row, value), request.gaps, remarks
    )
    columns = {
        name: table.values[:, j] if numeric[j] and roles[j] in NUMERIC_ROLES else table.texts(j)
        for j, name in enumerate(table.titles)
        if j != value and (roles[j] or name.lower() == "weight")
    }
    names = (
        table.texts(j) for j, role in enumerate(roles) if role in ("id", "name") or not numeric[j]
    )
    ids = next((x for x in names if all(x) and len(set(x)) == len(x)), None)
    ids = ids or [str(row + 1) for row in range(len(table))]
    facts = pandas.DataFrame({"place": ids, **columns})
    stations = stations_in(
        frame_grid(facts, table.source),
        None,
        {"id": "place"},
        None,
        Remarks(warnings=remarks.warnings),
    )
    remarks.notes.append(f"It is one survey, with the values in {table.titles[value]!r}.")
    return Observations(values.T, stations.labels, stations=stations)


def _value_column(table: Table, roles: list[str | None], request: Request) -> int:
    names, numeric = table.titles, np.flatnonzero(table.number_columns()).tolist()
    others = headings.names_id, headings.names_counter, headings.names_only_time
    plain = [j for j in numeric if not (roles[j] or any(test(names[j]) for test in others))]
    plain = plain or [j for j in numeric if roles[j] in ("z", "depth")]
    found = match(request.wishes[0], names, False) if request.wishes else None
    if found is None and (request.wishes or len(plain) != 1):
        raise InputError(
            f"It is not clear which column of {table.source} was surveyed, of {listed(names, 40)}. "
            f"Name it with {option('quantity')}."
        )
    return plain[0] if found is None else found
