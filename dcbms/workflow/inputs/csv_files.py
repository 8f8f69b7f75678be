"""SHIM"""

from dcbms.workflow.inputs.readers import names_in as names_in
