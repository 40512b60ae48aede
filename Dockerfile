FROM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY app app
COPY workers workers
COPY migrations migrations
RUN python -m venv /opt/radial-opf \
    && /opt/radial-opf/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.12-slim-bookworm
RUN useradd --uid 10001 --no-create-home radial-opf && install -d -o radial-opf -m 700 /data
COPY --from=build /opt/radial-opf /opt/radial-opf
# Listening beyond loopback needs an API key: run `keys create NAME` on the same database first.
ENV PATH="/opt/radial-opf/bin:$PATH" \
    RADIAL_OPF_DATA_DIR=/data \
    RADIAL_OPF_HOST=0.0.0.0
USER 10001
WORKDIR /data
EXPOSE 8000
ENTRYPOINT ["radial-opf"]
CMD ["serve"]
