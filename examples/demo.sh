#!/usr/bin/env bash
# Fits and predicts flight delays. `make demo` runs it with the project's environment on the PATH.
set -euo pipefail

run() { dcbms "$@"; }
if "${JAVA_HOME:+$JAVA_HOME/bin/}java" -version >/dev/null 2>&1; then
    export SPARK_LOCAL_IP=127.0.0.1
    run() { spark-submit --load-spark-defaults --properties-file conf/local.properties "jobs/$1.py" "${@:2}"; }
else
    echo "Java was not found, so this runs in process instead of through spark-submit." >&2
fi

python examples/flights.py data/flights
run fit --config conf/flights.toml
run predict out/flights data/flights/held-out.parquet --output out/flights-predictions --overwrite
python - <<'PYTHON'
import pandas as pd

flights = pd.read_parquet("out/flights-predictions").dropna(subset="residual")
rmse = (flights["residual"] ** 2).mean() ** 0.5
covered = flights["arr_delay"].between(flights["lower"], flights["upper"]).mean()
print(f"Held-out flights: RMSE {rmse:.2f} minutes, and {covered:.1%} lie in their 95% interval.")
PYTHON
