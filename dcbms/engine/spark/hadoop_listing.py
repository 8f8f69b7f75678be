"""Listing many folders through Hadoop, in a number of calls to the JVM that does not grow.

A call from Python takes far longer than the listing of a file, so the JVM maps each getter over
all of the statuses and returns the results as one string. `FileStatus.toString` would not do: it
asks for the owner, for which some file systems start a process.
"""

import re
from collections.abc import Sequence
from typing import Any

from dcbms.io.storage import Entry, child

_SEPARATOR = "\0"
_FILE_SYSTEM = re.compile(r"^[\w+.-]+:(//[^/]*)?")


def list_folders(jvm: Any, system: Any, folders: Sequence[str]) -> list[Entry]:
    """The entries of these folders, which must exist on the Hadoop file system `system`."""
    texts = jvm.java.util.regex.Pattern.compile(_SEPARATOR).split(_SEPARATOR.join(folders))
    paths = jvm.org.apache.hadoop.util.StringUtils.stringToPath(texts)
    statuses = system.listStatus(paths)
    if not len(statuses):
        return []
    # Hadoop tidies paths, and may add a host or a port, but entries are named as the folders were.
    given = {_bare(path): own for path, own in zip(_texts(jvm, paths), folders, strict=True)}
    getters = "getPath", "isDirectory", "getLen", "getModificationTime"
    columns = (_texts(jvm, statuses, getter) for getter in getters)
    entries = []
    for path, is_folder, size, modified in zip(*columns, strict=True):
        parent, _, name = path.rpartition("/")
        folder = folders[0] if len(folders) == 1 else given[_bare(parent)]
        entries.append(Entry(child(folder, name), is_folder == "true", int(size), int(modified)))
    return entries


def _bare(path: str) -> str:
    return _FILE_SYSTEM.sub("", path).rstrip("/")


def _texts(jvm: Any, array: Any, getter: str | None = None) -> list[str]:
    """Each element of a Java array as text, or what a getter of `FileStatus` gives for it."""
    java, length = jvm.java, len(array)
    objects = java.lang.reflect.Array.newInstance(java.lang.Object._java_lang_class, length)
    java.lang.System.arraycopy(array, 0, objects, 0, length)  # Py4J takes no subtype of Object[]
    values = java.util.ArrayList(java.util.Arrays.asList(objects))
    if getter:
        values.replaceAll(_as_function(jvm, jvm.org.apache.hadoop.fs.FileStatus, getter))
    return str(jvm.org.apache.hadoop.util.StringUtils.join(_SEPARATOR, values)).split(_SEPARATOR)


def _as_function(jvm: Any, owner: Any, method: str) -> Any:
    """What Java writes as `owner::method`."""
    invoke = jvm.java.lang.invoke
    reflected = owner._java_lang_class.getMethod(method, None)
    return invoke.MethodHandleProxies.asInterfaceInstance(
        jvm.java.util.function.UnaryOperator._java_lang_class,
        invoke.MethodHandles.publicLookup().unreflect(reflected),
    )
