"""The environment that keeps every process of the tests away from real object stores."""

import os

from helpers import free_port

PORT = free_port()  # at which nothing listens, unless a test starts the mock
_HOST = f"127.0.0.1:{PORT}"

CLOUD_PREFIXES = "AWS_", "AZURE_", "GOOGLE_", "GCE_"  # of the variables that may hold real keys
MOCK_STORES = {
    "AWS_ENDPOINT_URL": f"http://{_HOST}",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_EC2_METADATA_DISABLED": "true",
    "CLOUD_STORAGE_EMULATOR_ENDPOINT": f"http://{_HOST}",
    "GCE_METADATA_ROOT": _HOST,
}
