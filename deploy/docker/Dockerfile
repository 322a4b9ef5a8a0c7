# One image for the client, the scheduler and the workers. From the root of the checkout:
#   docker build -f deploy/docker/Dockerfile -t bigemu .
ARG PYTHON=3.11

FROM python:${PYTHON}-slim AS build
ARG EXTRAS=grids,s3,dashboard
COPY pyproject.toml README.md /src/
COPY bigemu /src/bigemu
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir "/src[${EXTRAS}]"

FROM python:${PYTHON}-slim
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH
RUN useradd --create-home --uid 1000 bigemu
# By number, so that Kubernetes can tell that it is not root.
USER 1000
WORKDIR /home/bigemu
CMD ["bigemu", "--help"]
