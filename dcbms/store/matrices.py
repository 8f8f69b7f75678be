"""Moments, posteriors and meats as tables. A symmetric matrix is stored as its upper triangle."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcbms.arrays import Floats
from dcbms.stats.covariance.sandwich import Meat
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Coefficients, Posterior
from dcbms.stats.residuals import ResidualQuantiles
from dcbms.stats.sums import Centring
from dcbms.store.schema.scan import StoredPosterior


def list_column(arrays: list[Floats]) -> pa.Array:
    """Make a column that has one of these arrays in each row."""
    return pa.LargeListArray.from_arrays(
        np.cumsum([0, *map(len, arrays)]), np.concatenate([[], *arrays])
    )


def _upper_triangle(matrix: Floats) -> Floats:
    return np.asarray(matrix[np.triu_indices(len(matrix))])


def _symmetric_matrix(upper: Floats, size: int) -> Floats:
    matrix = np.empty((size, size))
    rows, columns = np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = upper
    return matrix


def _read_rows(table: pa.Table) -> list[dict[str, Any]]:
    """Read each row as a dict, with its lists as arrays."""

    def value(cell: pa.Scalar) -> Any:
        if isinstance(cell, pa.ListScalar) and cell.is_valid:
            return np.array(cell.values)
        return cell.as_py()

    return [
        {name: value(table[name][row]) for name in table.column_names} for row in range(len(table))
    ]


def moments_table(parts: list[Moments], subsets: int) -> pa.Table:
    """Write a row for each part. Those past the subsets have no subset number."""
    return pa.table(
        {
            "subset": pa.array(
                [index if index < subsets else None for index in range(len(parts))], pa.int64()
            ),
            "rows": [int(part.rows) for part in parts],
            "weight": [float(part.weight) for part in parts],
            "mean": list_column([part.mean for part in parts]),
            "cross": list_column([_upper_triangle(part.cross) for part in parts]),
        }
    )


def moments_from(table: pa.Table, centring: Centring) -> list[Moments]:
    """Read the moments of a scan with this centring."""
    return [
        replace(
            centring.no_moments,
            rows=row["rows"],
            weight=row["weight"],
            mean=row["mean"],
            cross=_symmetric_matrix(row["cross"], len(row["mean"])),
        )
        for row in _read_rows(table)
    ]


def posterior_table(posterior: Posterior) -> pa.Table:
    """Write a row for the average, which has no weight, and then one for each component."""
    parts = [posterior.average, *posterior.components]
    return pa.table(
        {
            "weight": [None, *posterior.weights.tolist()],
            "level": [part.centred_intercept for part in parts],
            "noise": [part.residual_variance for part in parts],
            "columns": pa.array([part.columns.tolist() for part in parts], pa.list_(pa.int64())),
            "mean": list_column([part.mean for part in parts]),
            "covariance": list_column([_upper_triangle(part.covariance) for part in parts]),
            "offset_covariance": pa.array(
                [part.intercept_covariance for part in parts], pa.list_(pa.float64())
            ),
        }
    )


def posterior_from(
    table: pa.Table, shared: StoredPosterior, quantiles: ResidualQuantiles | None
) -> Posterior:
    """Read a posterior from its table, and from what `scan.json` holds of it."""
    average, *components = (
        Coefficients(
            row["columns"],
            row["mean"],
            _symmetric_matrix(row["covariance"], len(row["mean"])),
            row["level"],
            row["noise"],
            row.get("offset_covariance"),
        )
        for row in _read_rows(table)
    )
    weights, centre = table["weight"].to_numpy()[1:], np.array(shared.centre, float)
    return Posterior(
        average,
        components,
        weights,
        centre,
        shared.offset_weight,
        shared.degrees_of_freedom,
        shared.bayesian,
        shared.groups,
        quantiles if shared.banded else None,
        shared.dispensable_terms,
        shared.empty_columns,
        shared.eta_range,
    )


def meats_table(meats: tuple[Meat, ...]) -> pa.Table:
    """Write a row for each meat of a sandwich."""
    return pa.table(
        {
            "groups": pa.array([meat.groups for meat in meats], pa.int64()),
            "sketch": pa.array([meat.sketch for meat in meats], pa.list_(pa.int64())),
            "products": list_column([_upper_triangle(meat.products) for meat in meats]),
        }
    )


def meats_from(table: pa.Table, size: int) -> tuple[Meat, ...]:
    """Read meats, whose matrices have `size` rows and columns."""
    return tuple(
        Meat(_symmetric_matrix(row["products"], size), row["groups"], tuple(row["sketch"].tolist()))
        for row in _read_rows(table)
    )
