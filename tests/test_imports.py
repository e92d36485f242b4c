"""The lint of imports, on small crates."""

import runpy

from harness.paths import ROOT

faults_of = runpy.run_path(str(ROOT / "scripts/check_imports.py"))["faults_of"]


def crate(folder, **modules):
    for name, source in {"lib": "", **modules}.items():
        (folder / f"{name}.rs").write_text(source)
    return folder


def test_a_circle_is_found_through_a_reexport(tmp_path):
    folder = crate(tmp_path, lib="pub use b::B;", a="use crate::{B, c};", b="use super::a::A;", c="")
    (fault,) = faults_of(folder)
    assert fault.endswith(("a -> b -> a", "b -> a -> b"))


def test_only_an_import_from_a_higher_floor_is_a_fault(tmp_path):
    folder = crate(tmp_path, a="fn f() { crate::b::g() }", b="// crate::a is not code")
    assert faults_of(folder, ("b", "a")) == []
    assert faults_of(folder, ("a", "b")) == [f"{tmp_path}/a.rs: b::g is on a floor above a"]
