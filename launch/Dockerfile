# From the project's root: docker build -f launch/Dockerfile -t torchadmm .
# For GPUs, add: --build-arg TORCH_INDEX=https://pypi.org/simple
FROM python:3.11-slim
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
RUN pip install --no-cache-dir --index-url "$TORCH_INDEX" torch==2.13.0
COPY pyproject.toml README.md LICENSE /src/
COPY torchadmm /src/torchadmm
RUN pip install --no-cache-dir /src
COPY launch/nodes.sh /usr/local/bin/
USER 1000:1000
# The user has no home, and matplotlib and torch keep caches in one.
ENV HOME=/tmp
ENTRYPOINT ["nodes.sh"]
