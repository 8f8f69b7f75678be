# docker compose run --rm fit                            one container, Spark in local mode
# docker compose --profile cluster run --rm cluster-fit  a master and two workers
#
# Both fit the folder ./data/table into ./data/fit. See docs/clusters.md for the variables.
x-service: &service
  build:
    context: .
    args:
      UID: "${DCBMS_UID:-1000}"
  user: dcbms
  init: true
  volumes:
    - "${DCBMS_DATA:-./data}:/data"

x-worker: &worker
  <<: *service
  profiles: [cluster]
  depends_on: [master]
  command: [spark-class, org.apache.spark.deploy.worker.Worker, "spark://master:7077",
            --cores, "1", --memory, 1g, --work-dir, /tmp/spark-work]

services:
  fit:
    <<: *service
    command: [spark-submit, --load-spark-defaults, --properties-file, conf/local.properties,
              jobs/fit.py,
              "/data/${DCBMS_INPUT:-table}", --target, "${DCBMS_TARGET:-y}",
              --output, /data/fit, --overwrite]

  master:
    <<: *service
    profiles: [cluster]
    command: [spark-class, org.apache.spark.deploy.master.Master,
              --host, master, --port, "7077", --webui-port, "8080"]
    ports:
      - "127.0.0.1:8080:8080"

  worker-1: *worker
  worker-2: *worker

  cluster-fit:
    <<: *service
    profiles: [cluster]
    depends_on: [worker-1, worker-2]
    command: [spark-submit, --master, "spark://master:7077",
              --load-spark-defaults, --properties-file, conf/standalone.properties, jobs/fit.py,
              "/data/${DCBMS_INPUT:-table}", --target, "${DCBMS_TARGET:-y}",
              --output, /data/fit, --overwrite]
