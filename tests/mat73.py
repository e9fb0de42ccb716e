"""Writes MAT files of version 7.3, as MathWorks documents them."""

import h5py
import numpy as np


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        fields = np.empty(len(value), h5py.vlen_dtype("S1"))
        for index, (key, each) in enumerate(value.items()):
            fields[index] = np.array(list(key), "S1")
            _put(node, key, each)
        node.attrs["MATLAB_fields"] = fields
    elif isinstance(value, str):
        letters = np.frombuffer(value.encode("utf-16-le"), "<u2")
        node, kind = group.create_dataset(name, data=letters[:, None]), "char"
    elif (array := np.atleast_2d(value)).dtype == object:
        store = group.file.require_group("#refs#")
        references = [_put(store, str(len(store)), each).ref for each in array.T.flat]
        data = np.array(references, h5py.ref_dtype).reshape(array.T.shape)
        node, kind = group.create_dataset(name, data=data), "cell"
    else:
        data = array.T.astype(float) if array.size else np.array(array.shape, "u8")
        node, kind = group.create_dataset(name, data=data), "double"
        if not array.size:
            node.attrs["MATLAB_empty"] = 1
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    return path
