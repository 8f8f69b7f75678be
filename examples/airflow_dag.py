"""A nightly update on YARN as an Airflow DAG. Needs apache-airflow-providers-apache-spark.

Make the first fit by hand, as conf/nightly.toml shows. Each night then updates the latest dated fit
and writes one more, from which it predicts. If a gate fails, so does the task, and the last good
fit stays the latest.
"""

from datetime import UTC, datetime

from airflow import DAG
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator

# The day that has just ended. Airflow 3's `ds` is the day just begun, and a run that is triggered
# by hand may have none. Its `run_after` is Airflow 2's `data_interval_end`.
RUN_DATE = (
    "{{ ((dag_run.run_after | default(data_interval_end)) - macros.timedelta(days=1))"
    ".strftime('%Y-%m-%d') }}"
)
FITS = "hdfs:///out/sales"

# The master is that of the connection spark_default, which is YARN unless you have changed it.
ON_YARN = {
    "py_files": "/opt/dcbms/dcbms.zip",
    "properties_file": "/opt/dcbms/conf/yarn.properties",
}

with DAG(
    "dcbms_nightly",
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,  # each night starts from the one before
):
    update = SparkSubmitOperator(
        task_id="update",
        application="/opt/dcbms/jobs/update.py",
        # A task has no fixed working folder, so full paths replace those of the job file.
        application_args=[
            *(FITS, "hdfs:///data/sales"),
            *("--output", f"{FITS}/{RUN_DATE}"),
            *("--config", "/opt/dcbms/conf/nightly.toml"),
            *("--var", f"run_date={RUN_DATE}"),
            "--json",
        ],
        retries=0,  # a failed gate would fail again
        **ON_YARN,
    )
    predict = SparkSubmitOperator(
        task_id="predict",
        application="/opt/dcbms/jobs/predict.py",
        application_args=[
            *(FITS, "hdfs:///data/planned-sales"),
            *("--output", f"hdfs:///out/predictions/{RUN_DATE}", "--overwrite"),
        ],
        **ON_YARN,
    )
    update >> predict
