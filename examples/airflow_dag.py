"""A nightly fit as an Airflow DAG. Needs the apache-airflow-providers-apache-spark package."""

from datetime import UTC, datetime

from airflow import DAG
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator

# The day that has just ended. Airflow 3's `ds` is the day just begun, and a run that is triggered
# by hand may have none. Its `run_after` is Airflow 2's `data_interval_end`.
RUN_DATE = (
    "{{ ((dag_run.run_after | default(data_interval_end)) - macros.timedelta(days=1))"
    ".strftime('%Y-%m-%d') }}"
)

with DAG(
    "dcbms_nightly", schedule="@daily", start_date=datetime(2026, 1, 1, tzinfo=UTC), catchup=False
):
    SparkSubmitOperator(
        task_id="fit",
        application="/opt/dcbms/jobs/fit.py",
        py_files="/opt/dcbms/dcbms.zip",
        # A task has no fixed working folder, so full paths replace those of the job file.
        application_args=[
            "/srv/data/sales",
            *("--output", f"/srv/out/sales/{RUN_DATE}"),
            *("--config", "/opt/dcbms/conf/nightly.toml"),
            *("--var", f"run_date={RUN_DATE}"),
        ],
    )
