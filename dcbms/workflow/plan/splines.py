"""Which features may bend, and where their knots lie."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcbms.arrays import Bools
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.terms.curves import SPLINE_SIZE, Curve
from dcbms.terms.design import Design, Term
from dcbms.terms.variable import Values
from dcbms.text import listed
from dcbms.workflow.plan.features import with_variables

FEWEST_VALUES = 8
"""With fewer different values than this, `curves` leaves a feature straight."""


def without_curves(design: Design) -> Design:
    return with_variables(design, {v.name: v for v in design.variables if not v.curve})


def with_curves(
    design: Design,
    found: ColumnProfile,
    sound_rows: Callable[[Design], Bools],
    settings: Settings,
    notes: list[str],
) -> Design:
    """Add the splines that `curves` asks for, and learn every curve from the survey's sample.

    `sound_rows` tells which of the sample's rows are random ones with no wild feature value.
    """
    asked = {variable.name for variable in design.variables if variable.curve}
    bent = {variable.line.name for variable in design.variables if variable.curve}
    splines = [
        replace(v, name=f"spline({v.name})", curve=Curve("spline", SPLINE_SIZE))
        for v in (design.variables if settings.curves else ())
        if not (v.categorical or v.curve or v.name in bent)
    ]
    added = [Term((v,)) for v in splines if v.name not in settings.exclude]
    if not asked and not added:
        return design
    values = Values(found.sample.filter(sound_rows(without_curves(design))))
    design, variables = replace(design, scanned=(*design.scanned, *added)), {}
    for variable in design.variables:
        if variable.curve:
            own = values(variable)
            own = own[np.isfinite(own)]
            enough = variable.name in asked or len(np.unique(own)) >= FEWEST_VALUES
            if not enough or not (curve := variable.curve.learnt(own)).columns:
                continue
            variable = replace(variable, curve=curve)
        variables[variable.name] = variable
    if straight := sorted(asked - variables.keys()):
        notes.append(f"Left out {listed(straight)}: a curve needs three different values.")
    return with_variables(design, variables)
