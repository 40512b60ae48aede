"""Every job kind, by name."""

from typing import Any

from radial_opf.studies import load_flow
from radial_opf.studies.study import Study

STUDIES: dict[str, Study[Any]] = {study.kind: study for study in (load_flow.STUDY,)}
