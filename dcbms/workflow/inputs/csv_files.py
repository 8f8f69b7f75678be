"""SHIM"""

from dcbms.workflow.inputs.formats import names_in as names_in
