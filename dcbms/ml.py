"""dcbms as `pyspark.ml` Estimators and Models, for Pipeline and CrossValidator.

An Estimator calls `dcbms.fit` with its Params as the settings, and its Model wraps the `Fit`. A
saved Model is Spark's usual metadata, with the stored fit in the folder `fit` beside it.
"""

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
from dcbms.command_settings import HOW_TO_READ
from dcbms.errors import DcbmsError
from dcbms.settings import Settings, require_known

__all__ = ["DcbmsClassificationModel", "DcbmsClassifier", "DcbmsRegression", "DcbmsRegressionModel"]

_SETTINGS = [
    name
    for name in Settings.model_fields
    if name not in ("target", "weights", "rescan", "max_error_ratio", *HOW_TO_READ)
]
"""The settings that are Params. Spark has its own names for the target and the weights."""

_TEMPORARY_PREFIX = "__dcbms_"  # of the columns that `Fit.predict` adds, until they are renamed
_SAVED_AS_ROWS = "fitAsRows"  # the key in the metadata of a model saved over Spark Connect
_BYTES_PER_ROW = 2**20  # of such a model's files


def _require_pipelines() -> None:
    """Refuse a session in which `pyspark.ml` cannot work."""
    if is_remote() and pyspark.__version__.startswith("3."):
        raise DcbmsError(
            "pyspark.ml works over Spark Connect only from Spark 4. Call dcbms.fit(frame,"
            " target=...) and its predict(frame) instead."
        )


class _Params(HasFeaturesCol, HasLabelCol, HasPredictionCol, HasWeightCol):
    """Spark's usual column parameters, and a Param for each of dcbms's settings."""

    unknown: Param[str] = Param(
        Params._dummy(),
        "unknown",
        "What a row with a missing value or an unseen level gets: null, the default, or average.",
    )

    def setFeaturesCol(self, value: str) -> Any:  # noqa: N802
        return self._set(featuresCol=value)

    def setLabelCol(self, value: str) -> Any:  # noqa: N802
        return self._set(labelCol=value)

    def setPredictionCol(self, value: str) -> Any:  # noqa: N802
        return self._set(predictionCol=value)

    def setWeightCol(self, value: str) -> Any:  # noqa: N802
        return self._set(weightCol=value)


for _name in _SETTINGS:
    _description = str(Settings.model_fields[_name].description)
    setattr(_Params, _name, Param(Params._dummy(), _name, _description))


class _ClassificationParams(_Params, HasProbabilityCol, HasRawPredictionCol, HasThreshold):
    """The further parameters that Spark's classifiers have."""

    def setProbabilityCol(self, value: str) -> Any:  # noqa: N802
        return self._set(probabilityCol=value)

    def setRawPredictionCol(self, value: str) -> Any:  # noqa: N802
        return self._set(rawPredictionCol=value)

    def setThreshold(self, value: float) -> Any:  # noqa: N802
        return self._set(threshold=value)


class _Model(Model, _Params, MLReadable[Any], MLWritable):
    """A `Fit` as a Spark Model. A subclass says which columns `transform` adds."""

    def __init__(self, result: api.Fit) -> None:
        super().__init__()
        self.result = result
        """The `dcbms.Fit`."""

    @abstractmethod
    def _outputs(self, predicted: Callable[[str], Column]) -> dict[str, Column]:
        """Define the new columns by name. `predicted` finds a column that `Fit.predict` adds."""

    def _transform(self, dataset: DataFrame) -> DataFrame:
        _require_pipelines()
        outputs = self._outputs(lambda name: sql.col(_TEMPORARY_PREFIX + name))
        taken = outputs.keys() & dataset.columns
        if taken:
            raise DcbmsError(
                f"The DataFrame already has a column {min(taken)!r}. Name the new column"
                " differently, as with predictionCol."
            )
        unknown: Any = self.getOrDefault(self.unknown) if self.isSet(self.unknown) else "null"
        frame: DataFrame = self.result.predict(dataset, prefix=_TEMPORARY_PREFIX, unknown=unknown)
        temporary = [name for name in frame.columns if name.startswith(_TEMPORARY_PREFIX)]
        return frame.withColumns(outputs).drop(*temporary)

    def write(self) -> MLWriter:
        """Return the writer that `save` uses."""
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader[Any]:
        """Return the reader that `load` uses."""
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
        probability = predicted("prediction")
        # Strictly between 0 and 1, so that the logit is finite.
        clipped = sql.least(sql.greatest(probability, sql.lit(1e-300)), sql.lit(1 - 2**-53))
        logit = sql.log(clipped) - sql.log1p(-clipped)

        def pair(first: Column, second: Column) -> Column:
            return sql.when(probability.isNotNull(), array_to_vector(sql.array(first, second)))

        return {
            self.getRawPredictionCol(): pair(-logit, logit),
            self.getProbabilityCol(): pair(1 - probability, probability),
            self.getPredictionCol(): (probability > self.getThreshold()).cast("double"),
        }


_Fitted = TypeVar("_Fitted", bound=_Model)


class _Estimator(
    Estimator[_Fitted], _Params, DefaultParamsReadable[Any], DefaultParamsWritable, Generic[_Fitted]
):
    """`dcbms.fit` as a Spark Estimator. A subclass says which Model it returns."""

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def setParams(self, **params: Any) -> Self:  # noqa: N802
        """Set parameters by name. An unknown name is an error that suggests the nearest one."""
        what = f"a parameter of {type(self).__name__}"
        require_known(params, [param.name for param in self.params], what)
        return self._set(**params)

    def _run_fit(self, dataset: DataFrame, **fixed: Any) -> api.Fit:
        """Fit with the Params that are set, none of which may contradict a `fixed` setting."""
        _require_pipelines()
        settings = {name: self.getOrDefault(name) for name in _SETTINGS if self.isSet(name)}
        for name, value in fixed.items():
            settings.setdefault(name, value)
            if settings[name] != value:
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
        result = self._run_fit(dataset)
        return self._copyValues(DcbmsRegressionModel(result))


class DcbmsClassifier(_Estimator[DcbmsClassificationModel], _ClassificationParams):
    """A logistic fit. It takes what DcbmsRegression does, and the parameters of its own columns."""

    def _fit(self, dataset: DataFrame) -> DcbmsClassificationModel:
        result = self._run_fit(dataset, family="binomial")
        return self._copyValues(DcbmsClassificationModel(result))


class _Writer(DefaultParamsWriter):
    """Saves a Model. Over Spark Connect only DataFrames reach the path, so the fit goes as rows."""

    def saveImpl(self, path: str) -> None:  # noqa: N802
        _require_pipelines()
        model: Any = self.instance
        if not is_remote():
            super().saveImpl(path)
            model.result.save(f"{path}/fit")
            return
        session = SparkSession.active()
        self.saveMetadata(model, path, session, {_SAVED_AS_ROWS: True})
        rows = _save_to_rows(model.result)
        frame = session.createDataFrame(rows, "name string, start long, content binary")
        frame.coalesce(1).write.parquet(f"{path}/fit")


class _Reader(MLReader[Any]):
    """Loads a Model, whether or not it was saved or is loaded over Spark Connect."""

    def __init__(self, model_class: type[_Model]) -> None:
        super().__init__()
        self._model_class = model_class

    def load(self, path: str) -> _Model:
        _require_pipelines()
        context = self.sparkSession if is_remote() else self.sc
        metadata = DefaultParamsReader.loadMetadata(path, context)
        rows = []
        if metadata.get(_SAVED_AS_ROWS):
            rows = self.sparkSession.read.parquet(f"{path}/fit").collect()
        elif is_remote():  # a folder that only the server can see
            files = self.sparkSession.read.format("binaryFile").load(f"{path}/fit")
            rows = files.selectExpr("path", "0", "content").collect()
        fit = _load_from_rows(rows) if rows else api.load(f"{path}/fit")
        model = self._model_class(fit)._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(model, metadata)
        return model


def _save_to_rows(fit: api.Fit) -> list[tuple[str, int, bytes]]:
    """Cut a stored fit's files into rows: a file's name, a place in it, and the bytes there."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit"))
        for file in Path(folder, "fit").iterdir():
            content = file.read_bytes()
            for start in range(0, len(content), _BYTES_PER_ROW):
                rows.append((file.name, start, content[start : start + _BYTES_PER_ROW]))
    return rows


def _load_from_rows(rows: list[Row]) -> api.Fit:
    """Load a fit from rows such as `_save_to_rows` makes, in any order."""
    with tempfile.TemporaryDirectory() as folder:
        for name, _, content in sorted(rows):
            with Path(folder, Path(name).name).open("ab") as file:
                file.write(content)
        return api.load(Path(folder).as_uri())
