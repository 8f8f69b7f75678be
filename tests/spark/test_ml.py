import numpy as np
import pytest
from helpers import TRUE, simulated, write_parts

import dcbms


@pytest.fixture(scope="module")
def sparse():
    """Mostly zeros, so that Spark stores some vectors sparse and some dense."""
    table = simulated(1500, features=7, true_terms=0)
    table.iloc[:, :7] *= np.random.default_rng(0).random((1500, 7)) < 0.5
    return table.assign(y=table["y"] + table[TRUE] @ [3, -2, 1.5])


@pytest.fixture(scope="module")
def frame(spark, sparse, tmp_path_factory):
    return spark.read.parquet(write_parts(sparse, tmp_path_factory.mktemp("ml"), 1))


@pytest.fixture
def assembler(frame):
    from pyspark.ml.feature import VectorAssembler

    return VectorAssembler(inputCols=frame.columns[:-1], outputCol="features")


def test_vectors_in_dataframes_and_in_files(frame, sparse, assembler, tmp_path):
    vectors = assembler.transform(frame).select("features", "y")
    vectors.write.parquet(str(tmp_path / "vectors"))
    expected = dcbms.fit(sparse, target="y")
    named, numbered = (
        dcbms.fit(vectors, target="y"),
        dcbms.fit(tmp_path / "vectors", target="y", engine="local"),
    )
    assert (named.selected, numbered.selected) == (
        TRUE,
        ["features[0]", "features[3]", "features[6]"],
    )
    for fit in named, numbered:
        np.testing.assert_allclose(
            fit.coefficients["mean"], expected.coefficients["mean"], atol=1e-10
        )


def test_pipeline_cross_validation_save_and_load(frame, sparse, assembler, tmp_path):
    from pyspark.ml import Pipeline, PipelineModel
    from pyspark.ml.evaluation import RegressionEvaluator
    from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

    from dcbms.ml import DcbmsRegression

    regression = DcbmsRegression(labelCol="y", method="mpm", always=["x1"])
    Pipeline(stages=[assembler, regression]).save(str(tmp_path / "pipeline"))
    pipeline = Pipeline.load(str(tmp_path / "pipeline"))
    grid = ParamGridBuilder().addGrid(pipeline.getStages()[1].max_terms, [1, 5]).build()
    validator = CrossValidator(
        estimator=pipeline,
        estimatorParamMaps=grid,
        evaluator=RegressionEvaluator(labelCol="y"),
        numFolds=2,
        seed=1,
    )
    tuned = validator.fit(frame)
    assert tuned.avgMetrics[1] == pytest.approx(1, abs=0.06)
    assert tuned.avgMetrics[0] > 1.5

    tuned.bestModel.save(str(tmp_path / "model"))
    model = PipelineModel.load(str(tmp_path / "model"))
    assert model.stages[1].result.selected == TRUE
    found = model.transform(frame)
    assert found.columns[-5:] == [
        "features",
        "prediction",
        "prediction_sd",
        "prediction_lower",
        "prediction_upper",
    ]
    expected = dcbms.fit(sparse, target="y", method="mpm").predict(sparse)["prediction"]
    np.testing.assert_allclose([row.prediction for row in found.collect()], expected, atol=1e-9)


@pytest.mark.parametrize(
    "session", ["spark", pytest.param("connect", marks=pytest.mark.slow)], indirect=True
)
def test_the_classifier_is_evaluated_saved_and_loaded(session, sparse, tmp_path):
    from pyspark.ml.evaluation import BinaryClassificationEvaluator
    from scipy.special import logit
    from scipy.stats import mannwhitneyu

    from dcbms.ml import DcbmsClassificationModel, DcbmsClassifier

    rows = sparse.assign(y=1.0 * (sparse["y"] > 0))
    frame = session.read.parquet(write_parts(rows, tmp_path / "table", 1))
    classifier = DcbmsClassifier(labelCol="y", features=["x1", "x2", "x4"], threshold=0.7)
    classifier.fit(frame).save(str(tmp_path / "model"))
    found = DcbmsClassificationModel.load(str(tmp_path / "model")).transform(frame)
    fit = dcbms.fit(rows, target="y", features=["x1", "x2", "x4"], family="binomial")
    chance = fit.predict(rows)["prediction"].to_numpy()
    raw, probability, prediction = map(
        np.array, zip(*(r[-3:] for r in found.collect()), strict=True)
    )
    np.testing.assert_allclose(probability, np.c_[1 - chance, chance], atol=1e-7)
    np.testing.assert_allclose(raw, np.c_[-logit(chance), logit(chance)], atol=1e-5)
    np.testing.assert_array_equal(prediction, chance > 0.7)
    events, others = chance[rows["y"] == 1], chance[rows["y"] == 0]
    area = mannwhitneyu(events, others).statistic / len(events) / len(others)
    evaluator = BinaryClassificationEvaluator(labelCol="y", numBins=0)
    assert evaluator.evaluate(found) == pytest.approx(area, abs=1e-6)


@pytest.mark.slow
def test_the_classifier_is_cross_validated(frame):
    from pyspark.ml.evaluation import BinaryClassificationEvaluator
    from pyspark.ml.tuning import CrossValidator

    from dcbms.ml import DcbmsClassifier

    classifier = DcbmsClassifier(labelCol="y")
    grid = [{classifier.features: features} for features in (["x2"], TRUE)]
    evaluator = BinaryClassificationEvaluator(labelCol="y")
    search = CrossValidator(
        estimator=classifier, estimatorParamMaps=grid, evaluator=evaluator, numFolds=2, seed=0
    )
    found = search.fit(frame.withColumn("y", (frame.y > 0).cast("double")))
    assert found.bestModel.result.selected == TRUE
    assert found.avgMetrics[0] < 0.6 < 0.9 < found.avgMetrics[1]


def test_a_tweedie_regression_with_an_offset_is_mllibs(frame, assembler, tmp_path):
    from pyspark.ml.regression import GeneralizedLinearRegression

    from dcbms.ml import DcbmsRegression, DcbmsRegressionModel

    rows = assembler.transform(frame).selectExpr(
        "features", "greatest(y, 0) as y", "x2 * x2 / 9 as o"
    )
    mllib = GeneralizedLinearRegression(
        labelCol="y", offsetCol="o", family="tweedie", variancePower=1.3, linkPower=0, tol=1e-9
    )
    settings = {"family": "tweedie", "tweedie_power": 1.3, "offset": "o", "always": ["features"]}
    ours = DcbmsRegression(labelCol="y", subsets=1, row_screen="off", **settings)
    ours.fit(rows).save(str(tmp_path / "model"))
    found, expected = (
        model.transform(rows).select("prediction").toPandas()
        for model in (DcbmsRegressionModel.load(str(tmp_path / "model")), mllib.fit(rows))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_saved_model_predicts_incomplete_rows_on_request(frame, sparse, tmp_path):
    from pyspark.sql.functions import lit

    from dcbms.ml import DcbmsRegression, DcbmsRegressionModel

    estimator = DcbmsRegression(labelCol="y", features=["x1", "x2", "x4"], unknown="average")
    estimator.fit(frame).save(str(tmp_path / "model"))
    model = DcbmsRegressionModel.load(str(tmp_path / "model"))
    found = model.transform(frame.withColumn("x1", lit(None).cast("double"))).toPandas()
    at_the_mean = found[["x2", "x4"]].assign(x1=sparse["x1"].mean())
    np.testing.assert_allclose(found["prediction"], model.result.predict(at_the_mean)["prediction"])
