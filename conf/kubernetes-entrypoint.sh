#!/usr/bin/env bash
# Starts a driver or an executor from the variables that Spark gives a pod. The pyspark package
# lacks the entry point of Spark's own images.
set -eu

if [ "${1:-}" = driver ]; then
    exec spark-submit --deploy-mode client \
        --conf "spark.driver.bindAddress=$SPARK_DRIVER_BIND_ADDRESS" "${@:2}"
elif [ "${1:-}" = executor ]; then
    options=()
    for name in $(printf '%s\n' "${!SPARK_JAVA_OPT_@}" | sort -V); do
        options+=("${!name}")
    done
    exec java "${options[@]}" "-Xmx$SPARK_EXECUTOR_MEMORY" \
        -cp "${SPARK_CONF_DIR:-.}:$SPARK_HOME/jars/*:${HADOOP_CONF_DIR:-.}:$PWD" \
        org.apache.spark.scheduler.cluster.k8s.KubernetesExecutorBackend \
        --driver-url "$SPARK_DRIVER_URL" --app-id "$SPARK_APPLICATION_ID" \
        --executor-id "$SPARK_EXECUTOR_ID" --cores "$SPARK_EXECUTOR_CORES" \
        --hostname "$SPARK_EXECUTOR_POD_IP" --podName "$SPARK_EXECUTOR_POD_NAME" \
        --resourceProfileId "$SPARK_RESOURCE_PROFILE_ID"
fi
exec "$@"
