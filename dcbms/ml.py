"""dcbms as `pyspark.ml` Estimators and Models, for Pipeline and CrossValidator."""

import tempfile
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import pyspark
from pyspark.ml import Estimator, Model
from pyspark.ml.functions import array_to_vector
from pyspark.ml.param import Param, Params
from pyspark.ml.param.shared import (
    HasFeaturesCol,
    HasLabelCol,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
    HasThreshold,
    HasWeightCol,
)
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
from pyspark.sql import Column, DataFrame, Row, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.utils import is_remote

from dcbms import api
from dcbms.errors import DcbmsError
from dcbms.settings import HOW_TO_READ, Settings, require_known

__all__ = ["DcbmsClassificationModel", "DcbmsClassifier", "DcbmsRegression", "DcbmsRegressionModel"]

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


class _Params(HasFeaturesCol, HasLabelCol, HasPredictionCol, HasWeightCol):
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
        _Params,
        _name,
        Param(Params._dummy(), _name, str(Settings.model_fields[_name].description)),
    )


class _ClassificationParams(_Params, HasProbabilityCol, HasRawPredictionCol, HasThreshold):
    def setProbabilityCol(self, value: str) -> Any:  # noqa: N802
        return self._set(probabilityCol=value)

    def setRawPredictionCol(self, value: str) -> Any:  # noqa: N802
        return self._set(rawPredictionCol=value)

    def setThreshold(self, value: float) -> Any:  # noqa: N802
        return self._set(threshold=value)


class _Model(Model, _Params, MLReadable[Any], MLWritable):
    def __init__(self, result: api.Fit) -> None:
        super().__init__()
        self.result = result
        """The `dcbms.Fit`."""

    @abstractmethod
    def _outputs(self, predicted: Callable[[str], Column]) -> dict[str, Column]:
        """The new columns, from those that `Fit.predict` adds."""

    def _transform(self, dataset: DataFrame) -> DataFrame:
        _require_pipelines()
        outputs = self._outputs(lambda name: sql.col(_SCRATCH + name))
        if taken := outputs.keys() & dataset.columns:
            raise DcbmsError(
                f"The DataFrame already has a column {min(taken)!r}. Name the new column"
                " differently, as with predictionCol."
            )
        frame: DataFrame = self.result.predict(dataset, prefix=_SCRATCH)
        scratch = [name for name in frame.columns if name.startswith(_SCRATCH)]
        return frame.withColumns(outputs).drop(*scratch)

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader[Any]:
        return _Reader(cls)


class DcbmsRegressionModel(_Model):
    """Adds the column `predictionCol`, and that name followed by _sd, _lower and _upper."""

    def _outputs(self, predicted: Callable[[str], Column]) -> dict[str, Column]:
        name = self.getPredictionCol()
        return {
            name: predicted("prediction"),
            f"{name}_sd": predicted("prediction_sd"),
            f"{name}_lower": predicted("lower"),
            f"{name}_upper": predicted("upper"),
        }


class DcbmsClassificationModel(_Model, _ClassificationParams):
    """Adds `rawPredictionCol`, `probabilityCol` and `predictionCol`, as LogisticRegression does.

    For an event of probability p, these hold (-logit p, logit p), (1 - p, p), and 1 where p is
    above `threshold`. All three are null for a row that cannot be predicted.
    """

    def _outputs(self, predicted: Callable[[str], Column]) -> dict[str, Column]:
        chance = predicted("prediction")
        inside = sql.least(sql.greatest(chance, sql.lit(1e-300)), sql.lit(1 - 2**-53))
        logit = sql.log(inside) - sql.log1p(-inside)

        def pair(first: Column, second: Column) -> Column:
            return sql.when(chance.isNotNull(), array_to_vector(sql.array(first, second)))

        return {
            self.getRawPredictionCol(): pair(-logit, logit),
            self.getProbabilityCol(): pair(1 - chance, chance),
            self.getPredictionCol(): (chance > self.getThreshold()).cast("double"),
        }


_Fitted = TypeVar("_Fitted", bound=_Model)


class _Estimator(
    Estimator[_Fitted], _Params, DefaultParamsReadable[Any], DefaultParamsWritable, Generic[_Fitted]
):
    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def setParams(self, **params: Any) -> Self:  # noqa: N802
        what = f"a parameter of {type(self).__name__}"
        require_known(params, [param.name for param in self.params], what)
        return self._set(**params)

    def _result(self, dataset: DataFrame, **fixed: Any) -> api.Fit:
        _require_pipelines()
        settings = {name: self.getOrDefault(name) for name in _SETTINGS if self.isSet(name)}
        for name, value in fixed.items():
            if settings.setdefault(name, value) != value:
                raise DcbmsError(f"The `{name}` of {type(self).__name__} is always {value!r}.")
        settings.setdefault("features", [self.getFeaturesCol()])
        if self.isSet("weightCol"):
            settings["weights"] = self.getWeightCol()
        return api.fit(dataset, target=self.getLabelCol(), **settings)


class DcbmsRegression(_Estimator[DcbmsRegressionModel]):
    """Takes featuresCol, labelCol, predictionCol, weightCol, and dcbms's settings by their names.

    The candidates are the elements of the vector in `featuresCol`, unless `features` names columns.
    """

    def _fit(self, dataset: DataFrame) -> DcbmsRegressionModel:
        return self._copyValues(DcbmsRegressionModel(self._result(dataset)))


class DcbmsClassifier(_Estimator[DcbmsClassificationModel], _ClassificationParams):
    """A logistic fit. It takes what DcbmsRegression does, and the parameters of its own columns."""

    def _fit(self, dataset: DataFrame) -> DcbmsClassificationModel:
        return self._copyValues(DcbmsClassificationModel(self._result(dataset, family="binomial")))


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


class _Reader(MLReader[Any]):
    def __init__(self, kind: type[_Model]) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str) -> _Model:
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
        model = self._kind(fit)._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(model, metadata)
        return model


def _loaded_from_rows(rows: list[Row]) -> api.Fit:
    """Each row holds a file's name, a place in that file, and the bytes from there."""
    with tempfile.TemporaryDirectory() as folder:
        for name, _, content in sorted(rows):
            with Path(folder, Path(name).name).open("ab") as file:
                file.write(content)
        return api.load(Path(folder).as_uri())
