"""SHIM"""

from dcbms.workflow.inputs.opener import as_table as as_table
from dcbms.workflow.inputs.opener import inputs_of as inputs_of
