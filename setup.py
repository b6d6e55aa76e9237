"""Builds the C recursions. Without a compiler the install goes on, and fits take longer."""

from setuptools import Extension, setup

NATIVE = "sklpv/_kernels/native"

setup(
    ext_modules=[
        Extension(
            "sklpv._kernels.native._recursions",
            [f"{NATIVE}/module.c"],
            depends=[f"{NATIVE}/{name}.h" for name in ("predictor", "adjoint", "recursions")],
            extra_compile_args=["-O3"],
            optional=True,
        )
    ]
)
