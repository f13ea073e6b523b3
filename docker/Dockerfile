# Build from the top of the repository. DOLFINX=wheel is 0.11 on x86_64; DOLFINX=debian is
# Debian 13's own 0.9, which also exists for arm64.
ARG BASE=debian:trixie-slim
FROM ${BASE}
ARG DOLFINX=wheel
ARG PIP_CERT

# The form compiler needs gcc and the headers at run time.
RUN case "$DOLFINX" in \
        wheel) fenicsx="" ;; \
        debian) fenicsx="python3-dolfinx python3-matplotlib python3-scipy openmpi-bin" ;; \
        *) echo "DOLFINX must be wheel or debian, not $DOLFINX." >&2; exit 1 ;; \
    esac \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv $fenicsx \
    && rm -rf /var/lib/apt/lists/*

# In one container Open MPI needs shared memory only.
ENV PATH=/opt/venv/bin:$PATH \
    OMPI_MCA_btl=self,sm \
    OPENBLAS_NUM_THREADS=1 \
    XDG_CACHE_HOME=/opt/cache \
    MPLCONFIGDIR=/opt/cache/matplotlib

COPY . /opt/mpc_fenicsx
RUN cd /opt/mpc_fenicsx \
    && python3 -m venv --system-site-packages /opt/venv \
    && if [ "$DOLFINX" = wheel ]; \
        then pip install --no-cache-dir -c constraints.txt '.[dolfinx,test]'; \
        else pip install --no-cache-dir '.[test]'; fi \
    && rm -rf build ./*.egg-info \
    && useradd --create-home --uid 1000 mpc \
    && install -d -m 1777 /opt/cache /results \
    && ln -s /results results

USER mpc
WORKDIR /opt/mpc_fenicsx
# Small runs compile the demos' forms. Any user may add to the cache, for `docker run --user`.
RUN umask 0 && python -m pytest -q tests/test_demos.py -k demo_runs && chmod -R a+rwX /opt/cache/*

CMD ["python", "demos/rod.py"]
