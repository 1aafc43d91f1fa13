# A tag such as v1.2.3 publishes that version under the repository that this runs in: the images in its registry, the
# files as a release, and the add-on on its branch `add-on`.
name: release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]

concurrency: release

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    container:
      # A binary needs at least the C library that it was built with, and Debian 12's is the oldest that we support.
      image: rust:1.95-bookworm
      # buildah makes mounts of its own.
      options: --privileged
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Check that the tag, the crate and the add-on's changelog agree
        run: |
          git config --global --add safe.directory "$PWD"
          version=${GITHUB_REF_NAME#v}
          grep -qxF "version = \"$version\"" Cargo.toml || { echo "::error::Cargo.toml is not at $version"; exit 1; }
          grep -qxF "## $version" packaging/add-on/CHANGELOG.md || { echo "::error::The changelog lacks $version"; exit 1; }
      - name: Install the compilers
        run: |
          apt-get update
          apt-get install --yes --no-install-recommends buildah lld python3 qemu-user \
              gcc-aarch64-linux-gnu libc6-dev-arm64-cross gcc-arm-linux-gnueabihf libc6-dev-armhf-cross
          rustup target add aarch64-unknown-linux-gnu armv7-unknown-linux-gnueabihf
      - name: Build
        # A registry takes only lower-case names.
        run: IMAGE=ghcr.io/${GITHUB_REPOSITORY,,} HOMEPAGE=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY scripts/package
      - name: Test
        run: scripts/test-packages
      - uses: actions/upload-artifact@v5
        with:
          name: packages
          path: target/packages
          if-no-files-found: error

  # It alone may write, and it runs none of the dependencies' code.
  publish:
    needs: build
    runs-on: ubuntu-latest
    timeout-minutes: 20
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
      GH_REPO: ${{ github.repository }}
    steps:
      - uses: actions/download-artifact@v6
        with:
          name: packages
      - name: Push the images
        run: |
          image=ghcr.io/${GITHUB_REPOSITORY,,} version=${GITHUB_REF_NAME#v}
          skopeo login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$GH_TOKEN"
          skopeo copy --all dir:publish/image "docker://$image:$version"
          skopeo copy --all dir:publish/image "docker://$image:latest"
          skopeo copy --all dir:publish/add-on-image "docker://$image-add-on:$version"
      - name: Make the release
        run: |
          gh release view "$GITHUB_REF_NAME" || gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes
          gh release upload "$GITHUB_REF_NAME" --clobber meterbridge_* compose.yaml SHA256SUMS
      # Last, so that Home Assistant never offers a version whose image is missing. The add-on has a branch of its own,
      # as Home Assistant would take conf/schemas/config.schema.json for another one.
      - name: Offer the add-on
        working-directory: publish/repository
        run: |
          gh auth setup-git
          git init --quiet --initial-branch add-on
          git remote add origin "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY"
          if git ls-remote --exit-code --heads origin add-on; then
              git fetch origin add-on
              git reset --soft FETCH_HEAD
          fi
          git add --all
          git -c user.name="$GITHUB_ACTOR" -c user.email="$GITHUB_ACTOR_ID+$GITHUB_ACTOR@users.noreply.github.com" \
              commit --allow-empty --message "Release $GITHUB_REF_NAME"
          git push origin add-on
