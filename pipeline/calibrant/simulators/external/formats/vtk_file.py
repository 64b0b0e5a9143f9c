"""Result files of VTK, in its legacy format or as XML, read by VTK's own library."""

from pathlib import Path
from typing import Any

import numpy as np

from calibrant.simulators.external.formats.variables import Variable, Variables
from calibrant.simulators.outputs import RunFailure


def load(path: Path) -> Variables:
    """Return a mesh's arrays, and the coordinates x, y and z of its points.

    The coordinates of the cells' centres, where cell data lie, are "cell/x", "cell/y" and "cell/z".
    """
    try:
        from vtkmodules.util.numpy_support import vtk_to_numpy
    except ImportError:
        raise RunFailure(
            f"{path}: this is a VTK file, which needs the extra `vtk`: pip install 'calibrant[vtk]'. Or read it with "
            "your own function, as `python` under `results`"
        ) from None
    from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkCellCenters

    mesh = _read_mesh(path)
    all_points = vtkAppendFilter()
    all_points.SetOutputPointsPrecision(vtkAppendFilter.DOUBLE_PRECISION)
    variables = {}
    for prefix, dimension, data, locator in (
        ("", "point", mesh.GetPointData(), all_points),
        ("cell/", "cell", mesh.GetCellData(), vtkCellCenters()),
    ):
        if dimension == "cell" and not data.GetNumberOfArrays():
            continue
        locator.SetInputData(mesh)
        locator.Update()
        points = vtk_to_numpy(locator.GetOutput().GetPoints().GetData())
        for axis, name in enumerate("xyz"):
            variables[prefix + name] = Variable(points[:, axis].astype(float), (dimension,))

        mask = data.GetArray("vtkValidPointMask")  # A probe writes 0 where it lies outside the mesh.
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            values = np.array(vtk_to_numpy(array))
            if mask is not None and array is not mask:
                values = values.astype(float)
                values[vtk_to_numpy(mask) == 0] = np.nan
            variables[prefix + str(array.GetName())] = Variable(values, (dimension, "component")[: values.ndim])
    return Variables(list(variables), variables.__getitem__, is_mesh=True)


def _read_mesh(path: Path) -> Any:
    """Return the file's data set. VTK only logs its complaints, so any of those fails the run."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)

    with path.open("rb") as file:
        is_legacy = file.read(5).lower() == b"# vtk"
    reader: Any = vtkDataSetReader() if is_legacy else vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    if is_legacy:
        for kind in ("Scalars", "Vectors", "Tensors", "Normals", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    reader.Update()

    mesh = reader.GetOutputDataObject(0)
    complaint = log.GetOutput()
    if not isinstance(complaint, str) or complaint or mesh is None:
        raise RunFailure(f"{path}: not a whole VTK file")
    if not mesh.IsA("vtkDataSet") or not mesh.GetNumberOfPoints():
        raise RunFailure(f"{path}: this VTK file holds no single mesh. Name one of its parts as `file`")
    return mesh
