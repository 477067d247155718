"""The job behind an upload: read its files and publish a version."""

from typing import Any

from pydantic import BaseModel

from app.jobs.kinds.work import Context, Facts, Work
from app.jobs.results.files import JobFiles
from service_core.errors import ReadError
from service_core.readers import SOURCES, cutoffs_of, read


class ImportQuery(BaseModel):
    kind: str
    options: dict[str, Any]  # of that kind's source, with paths relative to the job's input folder
    checksum: int | None = None  # of the files, so that an idempotency key tells two uploads apart
    activate: bool = True


class Import(Work):
    def __init__(self, context: Context, files: JobFiles) -> None:
        super().__init__(context)
        self._files = files

    def finish(self) -> Facts:
        store, name = self._files.store(), self.spec.model
        fingerprint = f"upload {self.folder.name}"
        if version := store.find(name, fingerprint):  # It went live just before a crash.
            return {"version": version}
        stages = 0

        def progress(_: str) -> None:
            nonlocal stages
            self.check()
            stages += 1
            self.folder.report(stages / (stages + 4))  # The number of stages is not known beforehand.

        query = ImportQuery.model_validate(self.spec.request)
        with self._files.inputs() as inputs:
            source = SOURCES[query.kind].model_validate(query.options).relative_to(inputs)
            try:
                data, cutoffs = read(source, progress), cutoffs_of(source)
            except ReadError as error:
                raise ReadError(str(error).replace(f"{inputs}/", "")) from None
        commit = self._files.commit
        version = store.publish(
            name, data, fingerprint, progress, confirm=commit, cutoffs=cutoffs, activate=query.activate
        )
        return {"version": version}
