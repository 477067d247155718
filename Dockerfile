FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/topdot
WORKDIR /src
COPY pyproject.toml constraints.txt README.md topdot.py ./
COPY app app
COPY service_core service_core
# constraints.txt pins every version.
# hadolint ignore=DL3013
RUN /opt/topdot/bin/pip install --no-cache-dir --constraint constraints.txt ".[cluster]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home topdot && install -d -o 10001 -g 10001 /data /var/cache/topdot
COPY --from=build /opt/topdot /opt/topdot
COPY docker/entrypoint.sh docker/healthcheck.py /opt/topdot/
ENV PATH=/opt/topdot/bin:$PATH \
    TOPDOT_DATA_DIR=/data \
    TOPDOT_CACHE_DIR=/var/cache/topdot \
    TOPDOT_HOST=0.0.0.0
USER 10001:10001
WORKDIR /data
# Compiled kernels are filed by processor. On another one, the first start compiles its own beside these.
RUN python -c "import app.cli.main; from service_core.kernels.jit import load_all; load_all()"
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=5s --start-period=30m CMD ["python", "/opt/topdot/healthcheck.py"]
ENTRYPOINT ["sh", "/opt/topdot/entrypoint.sh"]
CMD ["serve"]
