"""dcbms as a `pyspark.ml` Estimator and Model, for Pipeline and CrossValidator."""

import tempfile
from pathlib import Path
from typing import Any

import pyspark
from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param, Params
from pyspark.ml.param.shared import HasFeaturesCol, HasLabelCol, HasPredictionCol, HasWeightCol
from pyspark.ml.util import (
    DefaultParamsReadable,
    DefaultParamsReader,
    DefaultParamsWritable,
    DefaultParamsWriter,
    MLReadable,
    MLReader,
    MLWritable,
    MLWriter,
)
from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql.utils import is_remote

from dcbms import api
from dcbms.errors import DcbmsError
from dcbms.settings import HOW_TO_READ, Settings, require_known

__all__ = ["DcbmsRegression", "DcbmsRegressionModel"]

_SETTINGS = [
    name for name in Settings.model_fields if name not in ("target", "weights", *HOW_TO_READ)
]
_SCRATCH = "__dcbms_"
_AS_ROWS = "fitAsRows"
_CHUNK = 2**20


def _require_pipelines() -> None:
    if is_remote() and pyspark.__version__.startswith("3."):
        raise DcbmsError(
            "pyspark.ml works over Spark Connect only from Spark 4. Call dcbms.fit(frame,"
            " target=...) and its predict(frame) instead."
        )


class _RegressionParams(HasFeaturesCol, HasLabelCol, HasPredictionCol, HasWeightCol):
    """Spark's usual column parameters, and a Param for each of dcbms's settings."""

    def setFeaturesCol(self, value: str) -> Any:  # noqa: N802
        return self._set(featuresCol=value)

    def setLabelCol(self, value: str) -> Any:  # noqa: N802
        return self._set(labelCol=value)

    def setPredictionCol(self, value: str) -> Any:  # noqa: N802
        return self._set(predictionCol=value)

    def setWeightCol(self, value: str) -> Any:  # noqa: N802
        return self._set(weightCol=value)


for _name in _SETTINGS:
    setattr(
        _RegressionParams,
        _name,
        Param(Params._dummy(), _name, str(Settings.model_fields[_name].description)),
    )


class DcbmsRegression(
    Estimator["DcbmsRegressionModel"],
    _RegressionParams,
    DefaultParamsReadable["DcbmsRegression"],
    DefaultParamsWritable,
):
    """Takes featuresCol, labelCol, predictionCol, weightCol, and dcbms's settings by their names.

    The candidates are the elements of the vector in `featuresCol`, unless `features` names columns.
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def setParams(self, **params: Any) -> "DcbmsRegression":  # noqa: N802
        require_known(
            params, [param.name for param in self.params], "a parameter of DcbmsRegression"
        )
        return self._set(**params)

    def _fit(self, dataset: DataFrame) -> "DcbmsRegressionModel":
        _require_pipelines()
        settings = {name: self.getOrDefault(name) for name in _SETTINGS if self.isSet(name)}
        settings.setdefault("features", [self.getFeaturesCol()])
        if self.isSet("weightCol"):
            settings["weights"] = self.getWeightCol()
        model = DcbmsRegressionModel(api.fit(dataset, target=self.getLabelCol(), **settings))
        return self._copyValues(model)


class DcbmsRegressionModel(
    Model, _RegressionParams, MLReadable["DcbmsRegressionModel"], MLWritable
):
    """Adds the column `predictionCol`, and that name followed by _sd, _lower and _upper."""

    def __init__(self, result: api.Fit) -> None:
        super().__init__()
        self.result = result
        """The `dcbms.Fit`."""

    def _transform(self, dataset: DataFrame) -> DataFrame:
        _require_pipelines()
        name = self.getPredictionCol()
        names = {
            "prediction": name,
            "prediction_sd": f"{name}_sd",
            "lower": f"{name}_lower",
            "upper": f"{name}_upper",
        }
        if taken := set(names.values()).intersection(dataset.columns):
            raise DcbmsError(
                f"The DataFrame already has a column {min(taken)!r}. Set another predictionCol."
            )
        frame: DataFrame = self.result.predict(dataset, prefix=_SCRATCH)
        for old, new in names.items():
            frame = frame.withColumnRenamed(_SCRATCH + old, new)
        return frame.drop(_SCRATCH + "residual", _SCRATCH + "screened")

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> "MLReader[DcbmsRegressionModel]":
        return _Reader()


class _Writer(DefaultParamsWriter):
    def saveImpl(self, path: str) -> None:  # noqa: N802
        """Over Spark Connect only DataFrames reach the path, so the fit's files go as rows."""
        _require_pipelines()
        model: Any = self.instance
        if not is_remote():
            super().saveImpl(path)
            model.result.save(f"{path}/fit")
            return
        session = SparkSession.active()
        self.saveMetadata(model, path, session, {_AS_ROWS: True})
        with tempfile.TemporaryDirectory() as folder:
            model.result.save(Path(folder, "fit"))
            files = {file.name: file.read_bytes() for file in Path(folder, "fit").iterdir()}
        rows = [
            (name, start, content[start : start + _CHUNK])
            for name, content in files.items()
            for start in range(0, len(content), _CHUNK)
        ]
        frame = session.createDataFrame(rows, "name string, start long, content binary")
        frame.coalesce(1).write.parquet(f"{path}/fit")


class _Reader(MLReader[DcbmsRegressionModel]):
    def load(self, path: str) -> DcbmsRegressionModel:
        _require_pipelines()
        context = self.sparkSession if is_remote() else self.sc
        metadata = DefaultParamsReader.loadMetadata(path, context)
        if metadata.get(_AS_ROWS):
            rows = self.sparkSession.read.parquet(f"{path}/fit").collect()
        elif is_remote():
            files = self.sparkSession.read.format("binaryFile").load(f"{path}/fit")
            rows = files.selectExpr("path", "0", "content").collect()
        else:
            rows = []
        fit = _loaded_from_rows(rows) if rows else api.load(f"{path}/fit")
        model = DcbmsRegressionModel(fit)._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(model, metadata)
        return model


def _loaded_from_rows(rows: list[Row]) -> api.Fit:
    """Each row holds a file's name, a place in that file, and the bytes from there."""
    with tempfile.TemporaryDirectory() as folder:
        for name, _, content in sorted(rows):
            with Path(folder, Path(name).name).open("ab") as file:
                file.write(content)
        return api.load(Path(folder).as_uri())
