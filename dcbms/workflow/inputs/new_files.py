"""SHIM"""

from dcbms.workflow.inputs.opener import open_new_rows as open_new_rows
from dcbms.workflow.inputs.opener import provenance_of as provenance_of
